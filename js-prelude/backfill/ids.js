'use strict';
// Reads and shows the `_id`s by which a batch names its documents.

const { inspect } = require('node:util');
const { TYPE, member } = require('../bson/elements.js');
const { mayBeReordered } = require('../undo/statements.js');

/**
 * Returns a document's `_id` as a value that the driver sends back unchanged.
 * @type {(document: Buffer, codec: import('../bson/codec.js').Codec) => unknown}
 */
function exactIdOf(document, codec) {
  const element = member(document, '_id');
  if (element.type === TYPE.document && mayBeReordered(codec.decode(element)))
    throw new Error('miri cannot address an `_id` with a numeric key, since JavaScript reorders those');
  return codec.exact(element);
}

/** @param {unknown} id */
const showId = (id) => inspect(id, { breakLength: Infinity, maxStringLength: null });

/** @type {(collection: any, id: unknown) => string} */
const atDocument = (collection, id) =>
  `at the document of ${collection.collectionName} with _id: ${showId(id)}`;

module.exports = { atDocument, exactIdOf, showId };
