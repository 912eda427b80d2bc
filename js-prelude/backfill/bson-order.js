'use strict';
// JavaScript objects sort keys such as "2024" to the front, and the server compares documents in
// their stored order. This reads that order back from the raw BSON.

/** Bytes in a value of fixed size, by BSON type. */
const FIXED_SIZES = new Map([
  [1, 8],
  [6, 0],
  [7, 12],
  [8, 1],
  [9, 8],
  [10, 0],
  [16, 4],
  [17, 8],
  [18, 8],
  [19, 16],
  [127, 0],
  [255, 0],
]);
/** Bytes in a value beyond the length that it starts with. */
const EXTRA_SIZES = new Map([
  [2, 4],
  [3, 0],
  [4, 0],
  [5, 5],
  [12, 16],
  [13, 4],
  [14, 4],
  [15, 0],
]);
const [STRING, DOCUMENT, ARRAY, REGEX] = [2, 3, 4, 11];

/** @param {any} value */
const isPlain = (value) =>
  value !== null && typeof value === 'object' && Object.getPrototypeOf(value) === Object.prototype;

/**
 * @param {any} value
 * @param {boolean} withReferences the driver also rewrites a DBRef whose collection has a dot
 * @returns {boolean}
 */
function mayBeReordered(value, withReferences) {
  if (value?._bsontype === 'DBRef') return withReferences;
  if (!Array.isArray(value) && !isPlain(value)) return false;
  const keys = Array.isArray(value) ? [] : Object.keys(value);
  return (
    (keys.length > 1 && /^\d+$/.test(keys[0])) ||
    Object.values(value).some((inner) => mayBeReordered(inner, withReferences))
  );
}

/**
 * `value` with each object as a `Map` in the order of `raw`.
 * @param {any} value
 * @param {Uint8Array} raw
 * @returns {any}
 */
function inStoredOrder(value, raw) {
  if (value?._bsontype === 'DBRef') return inStoredOrder({ ...value.fields, $id: value.oid }, raw);
  if (!isPlain(value) && !Array.isArray(value)) return value;
  const bytes = Buffer.from(raw.buffer, raw.byteOffset, raw.byteLength);
  const members = new Map();
  for (let at = 4; bytes[at] !== 0;) {
    const type = bytes[at];
    const start = bytes.indexOf(0, at + 1) + 1;
    const key = bytes.toString('utf8', at + 1, start - 1);
    if (type === REGEX) at = bytes.indexOf(0, bytes.indexOf(0, start) + 1) + 1;
    else at = start + (FIXED_SIZES.get(type) ?? bytes.readInt32LE(start) + (EXTRA_SIZES.get(type) ?? 0));
    const nests = type === DOCUMENT || type === ARRAY;
    const plain = type === STRING ? bytes.toString('utf8', start + 4, at - 1) : value[key];
    members.set(key, nests ? inStoredOrder(value[key], bytes.subarray(start, at)) : plain);
  }
  return Array.isArray(value) ? [...members.values()] : members;
}

exports.inStoredOrder = inStoredOrder;
exports.mayBeReordered = mayBeReordered;
