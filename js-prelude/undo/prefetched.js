'use strict';
// Documents that a backfill has read in the transaction that writes them, so that their images need no second read.

const { Buffer } = require('node:buffer');
const { TYPE, endOfValue, pastZero } = require('../bson/elements.js');
const { documentOf, keyOf } = require('../bson/writing.js');

/** @type {WeakMap<object, { filter: { _id: unknown }, document: Buffer }[]>} by session */
const planned = new WeakMap();

/**
 * The stored bytes of what `session` is about to write, by the very `_id` values in its filters.
 * @param {object | undefined} session
 */
function prefetchedIn(session) {
  /** @type {Map<unknown, Buffer>} */
  const prefetched = new Map();
  for (const { filter, document } of (session && planned.get(session)) ?? [])
    prefetched.set(filter._id, document);
  return prefetched;
}

const [CONTENT, POSITIONS] = [keyOf(TYPE.document, 'd'), keyOf(TYPE.document, 'at')];

/** @type {(field: string, paths: string[]) => boolean} */
function isNamed(field, paths) {
  for (const path of paths) if (path.startsWith(field) && (path[field.length] ?? '.') === '.') return true;
  return false;
}

/**
 * An image's `raw`, as the server would make it.
 * @param {Buffer} document
 * @param {import('./statements.js').Effect} effect
 */
function imageContentOf(document, { paths, moves }) {
  if (!paths) return documentOf([CONTENT, document]);
  /** @type {Buffer[][]} */
  const [fields, positions] = [[], []];
  // This runs for each document, and `members` would slice every field.
  for (let at = 4, position = 0; document[at]; position += 1) {
    const start = pastZero(document, at + 1);
    const [name, end] = [
      document.toString('utf8', at + 1, start - 1),
      endOfValue(document[at], document, start),
    ];
    if (isNamed(name, paths)) {
      fields.push(document.subarray(at, end));
      if (moves) positions.push(keyOf(TYPE.int, name), int32(position));
    }
    at = end;
  }
  return documentOf([CONTENT, documentOf(fields), ...(moves ? [POSITIONS, documentOf(positions)] : [])]);
}

/** @param {number} value */
function int32(value) {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeInt32LE(value);
  return bytes;
}

module.exports = { imageContentOf, prefetchedIn, planned };
