'use strict';
// Caches the output of mongosh's async rewriter between runs. The cache is private to the user, checksummed
// and safe to delete. Any trouble with it only costs time.

const crypto = require('node:crypto');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');

const MAX_AGE_MS = 30 * 24 * 3600 * 1000;

/** @param {string} text */
const sha256 = (text) => crypto.createHash('sha256').update(text).digest('hex');

/** Returns the cache's folder, or undefined if it cannot be created or another user has access to it. */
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

/** @type {string | undefined} */
let cacheFolder;
let isSwept = false;

/**
 * Removes expired entries, once in each process.
 * @param {string} folder
 */
function removeOld(folder) {
  if (isSwept) return;
  isSwept = true;
  for (const name of fs.readdirSync(folder)) {
    const file = path.join(folder, name);
    if (Date.now() - fs.statSync(file).mtimeMs > MAX_AGE_MS) fs.rmSync(file);
  }
}

/** @param {string} key */
function read(key) {
  const folder = (cacheFolder ??= privateFolder() ?? '');
  return folder ? readVerified(path.join(folder, sha256(key)), sha256(key)) : undefined;
}

/** @type {(key: string, text: string) => string} */
function write(key, text) {
  const [folder, name] = [(cacheFolder ??= privateFolder() ?? ''), sha256(key)];
  try {
    // A torn write fails the checksum, so no rename is needed.
    if (folder) fs.writeFileSync(path.join(folder, name), sha256(name + text) + text, { mode: 0o600 });
    if (folder) removeOld(folder);
  } catch {
    // A full or read-only disk must not stop a migration.
  }
  return text;
}

module.exports = { read, sha256, write };
