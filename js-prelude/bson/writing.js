'use strict';
// Puts BSON documents together from the bytes of their parts.

const { Buffer } = require('node:buffer');
const { TYPE } = require('./elements.js');

/** @type {(parts: Uint8Array[]) => Buffer} a document, from its keys and values in turn */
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

/** @type {(type: number, name: string) => Buffer} what stands before a value */
const keyOf = (type, name) => Buffer.from(`${String.fromCharCode(type)}${name}\0`);

/** @param {Uint8Array[]} documents */
function arrayOf(documents) {
  const parts = [];
  for (let at = 0; at < documents.length; at += 1)
    parts.push(keyOf(TYPE.document, String(at)), documents[at]);
  return documentOf(parts);
}

module.exports = { arrayOf, documentOf, keyOf };
