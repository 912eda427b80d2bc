'use strict';
// Finds where each value of a BSON document lies in its bytes.

/**
 * An element is the type and the bytes of one value, without its key.
 * @typedef {{ type: number, bytes: Buffer }} Element
 */

const TYPE = Object.freeze({
  double: 1,
  string: 2,
  document: 3,
  array: 4,
  binary: 5,
  undefined: 6,
  objectId: 7,
  boolean: 8,
  date: 9,
  null: 10,
  regex: 11,
  pointer: 12,
  code: 13,
  symbol: 14,
  codeWithScope: 15,
  int: 16,
  timestamp: 17,
  long: 18,
  decimal: 19,
  maxKey: 127,
  minKey: 255,
});

/**
 * The size in bytes of each type that has a fixed size.
 * @type {Record<number, number | undefined>}
 */
const FIXED_SIZES = { 1: 8, 6: 0, 7: 12, 8: 1, 9: 8, 10: 0, 16: 4, 17: 8, 18: 8, 19: 16, 127: 0, 255: 0 };
/**
 * For each type that starts with a length, the number of bytes that this length leaves out.
 * @type {Record<number, number>}
 */
const EXTRA_SIZES = { 2: 4, 3: 0, 4: 0, 5: 5, 12: 16, 13: 4, 14: 4, 15: 0 };

/**
 * Returns the offset just after the next zero byte. For short keys this is faster than the native `indexOf`.
 * @param {Buffer} bytes
 * @param {number} at
 */
function pastZero(bytes, at) {
  while (bytes[at]) at += 1;
  return at + 1;
}

/**
 * @param {number} type
 * @param {Buffer} bytes
 * @param {number} start of the value
 */
function endOfValue(type, bytes, start) {
  if (type === TYPE.regex) return pastZero(bytes, pastZero(bytes, start));
  return start + (FIXED_SIZES[type] ?? bytes.readInt32LE(start) + EXTRA_SIZES[type]);
}

/**
 * @param {Buffer} bytes of a document or an array
 * @returns {Generator<[string, Element]>}
 */
function* members(bytes) {
  for (let at = 4; bytes[at];) {
    const [type, start] = [bytes[at], pastZero(bytes, at + 1)];
    const key = bytes.toString('utf8', at + 1, start - 1);
    at = endOfValue(type, bytes, start);
    yield [key, { type, bytes: bytes.subarray(start, at) }];
  }
}

/**
 * Returns the value of one field, or throws if the document does not have it.
 * @param {Buffer} bytes of a document
 * @param {string} name of the field, in ASCII
 * @returns {Element}
 */
function member(bytes, name) {
  // This runs for each document of a backfill, so it compares bytes instead of decoding the keys.
  for (let at = 4; bytes[at];) {
    const [type, start] = [bytes[at], pastZero(bytes, at + 1)];
    let isIt = start - at - 2 === name.length;
    for (let letter = 0; isIt && letter < name.length; letter += 1)
      isIt = bytes[at + 1 + letter] === name.charCodeAt(letter);
    at = endOfValue(type, bytes, start);
    if (isIt) return { type, bytes: bytes.subarray(start, at) };
  }
  throw new Error(`the document has no \`${name}\``);
}

module.exports = { TYPE, endOfValue, member, members, pastZero };
