'use strict';
// Decodes BSON values into the classes of the driver's BSON library. mongosh exposes those classes, but not
// the library's `serialize` and `deserialize`.

const { Buffer } = require('node:buffer');
const { TYPE, members, pastZero } = require('./elements.js');

/** @typedef {import('./elements.js').Element} Element */

const OLD_BINARY = 2;
const UUID = 4;

/**
 * Reads the string at the start of `bytes`, which begin with its length.
 * @param {Buffer} bytes
 */
const stringAt = (bytes) => bytes.toString('utf8', 4, 3 + bytes.readInt32LE(0));

/**
 * Decodes a value as the library does with `promoteValues: false`.
 * @param {any} bson the driver's library
 * @param {Element} element
 * @returns {any}
 */
function typed(bson, { type, bytes }) {
  const long = () => new bson.Long(bytes.readInt32LE(0), bytes.readInt32LE(4));
  switch (type) {
    case TYPE.double:
      return new bson.Double(bytes.readDoubleLE(0));
    case TYPE.string:
      return stringAt(bytes);
    case TYPE.document: {
      const each = [...members(bytes)].map(([key, member]) => [key, typed(bson, member)]);
      return asReference(bson, Object.fromEntries(each));
    }
    case TYPE.array:
      return [...members(bytes)].map(([, member]) => typed(bson, member));
    case TYPE.binary: {
      const binary = new bson.Binary(Buffer.from(bytes.subarray(bytes[4] === OLD_BINARY ? 9 : 5)), bytes[4]);
      return bytes[4] === UUID && bytes.length === 21 ? binary.toUUID() : binary;
    }
    case TYPE.undefined:
      return undefined;
    case TYPE.objectId:
      return new bson.ObjectId(Buffer.from(bytes));
    case TYPE.boolean:
      return bytes[0] === 1;
    case TYPE.date:
      return new Date(long().toNumber());
    case TYPE.regex: {
      const flags = pastZero(bytes, 0);
      return new bson.BSONRegExp(
        bytes.toString('utf8', 0, flags - 1),
        bytes.toString('utf8', flags, bytes.length - 1),
      );
    }
    case TYPE.pointer:
      return new bson.DBRef(stringAt(bytes), new bson.ObjectId(Buffer.from(bytes.subarray(-12))));
    case TYPE.code:
      return new bson.Code(stringAt(bytes));
    case TYPE.symbol:
      return new bson.BSONSymbol(stringAt(bytes));
    case TYPE.codeWithScope: {
      const scope = { type: TYPE.document, bytes: bytes.subarray(8 + bytes.readInt32LE(4)) };
      return new bson.Code(stringAt(bytes.subarray(4)), typed(bson, scope));
    }
    case TYPE.int:
      return new bson.Int32(bytes.readInt32LE(0));
    case TYPE.timestamp:
      return new bson.Timestamp({ i: bytes.readUInt32LE(0), t: bytes.readUInt32LE(4) });
    case TYPE.long:
      return long();
    case TYPE.decimal:
      return new bson.Decimal128(Buffer.from(bytes));
    case TYPE.minKey:
      return new bson.MinKey();
    case TYPE.maxKey:
      return new bson.MaxKey();
    default:
      return null;
  }
}

/**
 * Turns `{ $ref, $id }` into a `DBRef`, as the library does.
 * @param {any} bson
 * @param {any} object
 */
function asReference(bson, object) {
  if (typeof object.$ref !== 'string' || object.$id === undefined || object.$id === null) return object;
  const { $ref, $id, $db, ...rest } = object;
  return Object.keys(rest).some((key) => key.startsWith('$')) ? object : new bson.DBRef($ref, $id, $db, rest);
}

/**
 * Returns a value in the library's own classes that serializes to exactly these bytes, or throws if there is
 * none.
 * @param {any} bson
 * @param {Element} element
 * @returns {unknown}
 */
function writable(bson, element) {
  const { type, bytes } = element;
  if (type === TYPE.array) return [...members(bytes)].map(([, member]) => writable(bson, member));
  // A map keeps the order of numeric keys.
  if (type === TYPE.document)
    return new Map([...members(bytes)].map(([key, member]) => [key, writable(bson, member)]));
  const value = typed(bson, element);
  const isText = type === TYPE.string || type === TYPE.symbol || type === TYPE.code;
  const isLost = isText
    ? !Buffer.from(stringAt(bytes)).equals(bytes.subarray(4, -1))
    : type === TYPE.undefined ||
      type === TYPE.pointer ||
      (type === TYPE.date && Number.isNaN(value.getTime()));
  if (!isLost) return value;
  throw new Error(
    'miri.backfill: this mongosh cannot write a value of the document back unchanged; upgrade mongosh',
  );
}

module.exports = { asReference, typed, writable };
