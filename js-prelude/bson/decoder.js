'use strict';
// Decodes BSON into the values that mongosh gives scripts, and notes each lossy one. A value is lossy if it
// would not serialize to the same bytes: the double 5.0, a date out of JavaScript's range, a string that is
// not UTF-8, or a document whose keys JavaScript reorders.

const { asReference, typed } = require('./classes.js');
const { TYPE, endOfValue, pastZero } = require('./elements.js');

/** @typedef {import('./elements.js').Element} Element */
/** @typedef {{ holder: any, key: string | number, value: unknown, type: number, start: number, end: number }} Field */

const NOT_UTF8 = '\ufffd';
/** The library does not treat an object with one of these keys as a plain document. */
const SPECIAL_KEYS = new Set(['$ref', '_bsontype', 'toBSON', '__proto__']);

/** @param {number} code */
const isDigit = (code) => code >= 48 && code <= 57;

/**
 * Converts a stored regular expression to a `RegExp`, unless JavaScript rejects its pattern or flags.
 * @param {{ pattern: string, options: string }} stored
 */
function asRegExp(stored) {
  try {
    return new RegExp(stored.pattern, stored.options);
  } catch {
    return stored;
  }
}

class Decoder {
  /** The number of lossy values and keys so far. */
  losses = 0;
  /**
   * The stored bytes of each lossy object.
   * @type {Map<object, Element>}
   */
  lossyObjects = new Map();
  /**
   * The lossy numbers, strings and other primitives.
   * @type {Set<unknown>}
   */
  lossyPrimitives = new Set();
  /**
   * Every field that holds a primitive, since any of them may equal a lossy one.
   * @type {Field[]}
   */
  fields = [];

  /**
   * @param {any} bson the driver's library
   * @param {Buffer} bytes
   */
  constructor(bson, bytes) {
    this.bson = bson;
    this.bytes = bytes;
  }

  /**
   * @param {number} type
   * @param {number} start
   * @param {number} end
   * @returns {any}
   */
  value(type, start = 0, end = this.bytes.length) {
    const before = this.losses;
    const value = this.#read(type, start, end);
    if (this.losses === before) return value;
    if (value && typeof value === 'object')
      this.lossyObjects.set(value, { type, bytes: this.bytes.subarray(start, end) });
    else this.lossyPrimitives.add(value);
    return value;
  }

  /** @type {(type: number, start: number, end: number) => unknown} */
  #read(type, start, end) {
    const { bson, bytes } = this;
    switch (type) {
      case TYPE.string:
      case TYPE.symbol: {
        const text = bytes.toString('utf8', start + 4, end - 1);
        if (type === TYPE.symbol || text.includes(NOT_UTF8)) this.losses += 1;
        return text;
      }
      case TYPE.double: {
        const number = bytes.readDoubleLE(start);
        if ((number | 0) === number || Number.isNaN(number)) this.losses += 1;
        return number;
      }
      case TYPE.date: {
        const date = new Date(bytes.readInt32LE(start + 4) * 2 ** 32 + bytes.readUInt32LE(start));
        if (Number.isNaN(date.getTime())) this.losses += 1;
        return date;
      }
      case TYPE.int:
        return bytes.readInt32LE(start);
      case TYPE.long:
        return new bson.Long(bytes.readInt32LE(start), bytes.readInt32LE(start + 4));
      case TYPE.objectId:
        return new bson.ObjectId(bytes.subarray(start, end));
      case TYPE.boolean:
        return bytes[start] === 1;
      case TYPE.null:
        return null;
      case TYPE.document:
      case TYPE.array:
        return this.#container(type, start);
      default: {
        if (type < TYPE.timestamp) this.losses += 1;
        const value = typed(bson, { type, bytes: bytes.subarray(start, end) });
        return type === TYPE.regex ? asRegExp(value) : value;
      }
    }
  }

  /** @type {(kind: number, first: number) => unknown} */
  #container(kind, first) {
    const { bytes } = this;
    /** @type {any} */
    const holder = kind === TYPE.array ? [] : {};
    for (let at = first + 4; bytes[at];) {
      const type = bytes[at];
      const start = pastZero(bytes, at + 1);
      const key = kind === TYPE.array ? holder.length : bytes.toString('utf8', at + 1, start - 1);
      const end = endOfValue(type, bytes, start);
      const value = this.value(type, start, end);
      const isOdd =
        kind === TYPE.array
          ? key < 10 && bytes[at + 1] !== 48 + key
          : isDigit(bytes[at + 1]) || key in holder || SPECIAL_KEYS.has(key) || key.includes(NOT_UTF8);
      if (isOdd) {
        this.losses += 1;
        Object.defineProperty(holder, key, { value, enumerable: true, writable: true, configurable: true });
      } else holder[key] = value;
      if (typeof value !== 'object') this.fields.push({ holder, key, value, type, start, end });
      at = end;
    }
    return holder.$ref !== undefined && holder._id === undefined ? asReference(this.bson, holder) : holder;
  }
}

exports.Decoder = Decoder;
