'use strict';
// Keeps the rewriter's output between runs. The cache is private, safe to delete, and never trusted
// unchecked; any trouble with it only costs time.

const crypto = require('node:crypto');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');

const MAX_AGE_MS = 30 * 24 * 3600 * 1000;

/** @param {string} text */
const sha256 = (text) => crypto.createHash('sha256').update(text).digest('hex');

/** The cache's folder, if it can be had and no other user can write to it. */
function privateFolder() {
  try {
    const stated = process.env.XDG_CACHE_HOME ?? '';
    const base = path.isAbsolute(stated) ? stated : path.join(os.homedir(), '.cache');
    const folder = path.join(base, 'miri', 'rewritten');
    fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
    const { uid, mode } = fs.lstatSync(folder);
    return uid === process.getuid?.() && (mode & 0o077) === 0 ? folder : undefined;
  } catch {
    return undefined;
  }
}

/**
 * @param {string} file
 * @param {string} name
 */
function readVerified(file, name) {
  try {
    const stored = fs.readFileSync(file, 'utf8');
    const [checksum, text] = [stored.slice(0, 64), stored.slice(64)];
    return checksum === sha256(name + text) ? text : undefined;
  } catch {
    return undefined;
  }
}

let isSwept = false;

/** @param {string} folder */
function removeOld(folder) {
  if (isSwept) return;
  isSwept = true;
  for (const name of fs.readdirSync(folder)) {
    const file = path.join(folder, name);
    if (Date.now() - fs.statSync(file).mtimeMs > MAX_AGE_MS) fs.rmSync(file);
  }
}

/**
 * @param {string} key
 * @param {() => string} compute
 */
exports.cached = (key, compute) => {
  const folder = privateFolder();
  if (!folder) return compute();
  const name = sha256(key);
  const file = path.join(folder, name);
  const known = readVerified(file, name);
  if (known !== undefined) return known;
  const text = compute();
  try {
    // A torn write fails the checksum, so no rename is needed.
    fs.writeFileSync(file, sha256(name + text) + text, { mode: 0o600 });
    removeOld(folder);
  } catch {
    // A full or read-only disk must not stop a migration.
  }
  return text;
};
