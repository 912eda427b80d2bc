'use strict';
// Builds BSON documents from the bytes of their parts.

const { Buffer } = require('node:buffer');
const { TYPE } = require('./elements.js');

/**
 * Builds a document from alternating keys and values.
 * @type {(parts: Uint8Array[]) => Buffer}
 */
function documentOf(parts) {
  let size = 5;
  for (const part of parts) size += part.length;
  const bytes = Buffer.allocUnsafe(size);
  let at = bytes.writeInt32LE(size);
  for (const part of parts) {
    bytes.set(part, at);
    at += part.length;
  }
  bytes[at] = 0;
  return bytes;
}

/**
 * Returns the type byte and the name that stand before a value.
 * @type {(type: number, name: string) => Buffer}
 */
function keyOf(type, name) {
  // The type is set afterwards, because UTF-8 would turn MinKey's 255 into two bytes.
  const bytes = Buffer.from(`\0${name}\0`);
  bytes[0] = type;
  return bytes;
}

/** @param {Uint8Array[]} documents */
function arrayOf(documents) {
  const parts = [];
  for (let at = 0; at < documents.length; at += 1)
    parts.push(keyOf(TYPE.document, String(at)), documents[at]);
  return documentOf(parts);
}

module.exports = { arrayOf, documentOf, keyOf };
