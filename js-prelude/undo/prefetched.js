'use strict';
// Makes before-images from the documents that a backfill has read in its transaction, which saves reading
// them again.

const { Buffer } = require('node:buffer');
const { TYPE, endOfValue, pastZero } = require('../bson/elements.js');
const { documentOf, keyOf } = require('../bson/writing.js');

/**
 * The writes that a backfill is about to send, by the session of their transaction.
 * @type {WeakMap<object, { filter: { _id: unknown }, document: Buffer }[]>}
 */
const planned = new WeakMap();

/**
 * Returns the stored bytes of the documents that `session` is about to update. The keys are the `_id` objects
 * of the filters themselves, and are compared by identity.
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

/**
 * Tells whether one of the paths is this top-level field or lies inside it.
 * @type {(field: string, paths: string[]) => boolean}
 */
function isNamed(field, paths) {
  for (const path of paths) if (path.startsWith(field) && (path[field.length] ?? '.') === '.') return true;
  return false;
}

/**
 * Returns the projection of a `find` that reads what `imageContentOf` needs. The positions of moved fields can
 * only be read from whole documents.
 * @param {import('./statements.js').Effect} effect
 */
const projectionFor = ({ paths, moves }) =>
  paths && !moves ? Object.fromEntries(['_id', ...paths].map((path) => [path.split('.')[0], 1])) : {};

/**
 * Builds an image's content from a stored document, exactly as the server's aggregation would.
 * @param {Buffer} document
 * @param {import('./statements.js').Effect} effect
 */
function imageContentOf(document, { paths, moves }) {
  if (!paths) return documentOf([CONTENT, document]);
  /** @type {Buffer[][]} */
  const [fields, positions] = [[], []];
  // This runs for each document, so it avoids `members`, which would slice every field.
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

module.exports = { imageContentOf, prefetchedIn, planned, projectionFor };
