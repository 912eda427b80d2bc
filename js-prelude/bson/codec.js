'use strict';
// Makes values that the driver serializes to exactly the bytes that were stored. The driver accepts only
// JavaScript values, and decoding loses some details, such as the type of the double 5.0.

const { Buffer } = require('node:buffer');
const { inspect } = require('node:util');
const { writable } = require('./classes.js');
const { Decoder } = require('./decoder.js');
const { TYPE } = require('./elements.js');

/** @typedef {import('./elements.js').Element} Element */

class Codec {
  /**
   * The total size of the `verbatim` values so far. The driver does not count them when it splits a batch.
   */
  uncounted = 0;
  #prototype;

  /** @param {any} bson the driver's library */
  constructor(bson) {
    this.bson = bson;
    const codec = this;
    // The library lets an ObjectId serialize itself. This subclass writes arbitrary bytes instead, and then
    // corrects the type byte that stands before its key.
    this.#prototype = Object.assign(Object.create(bson.ObjectId.prototype), {
      /** @type {(this: any, buffer: Uint8Array, at: number) => number} */
      serializeInto(buffer, at) {
        buffer[buffer.lastIndexOf(TYPE.objectId, at - Buffer.byteLength(this.key) - 2)] = this.element.type;
        buffer.set(this.element.bytes, at);
        return this.element.bytes.length;
      },
      /** @this {any} */
      [inspect.custom]() {
        return inspect(codec.decode(this.element), { breakLength: Infinity });
      },
    });
  }

  /** @param {Element} element */
  decode({ type, bytes }) {
    return new Decoder(this.bson, bytes).value(type);
  }

  /**
   * Returns a value that the driver serializes to exactly the element's bytes.
   * @param {Element} element
   * @param {string} [key] the field name that the value will have, if the user chose it
   * @returns {unknown}
   */
  verbatim(element, key = '') {
    // The BSON library of the oldest supported mongosh has no `serializeInto`.
    if (!this.bson.ObjectId.prototype.serializeInto) return writable(this.bson, element);
    this.uncounted += element.bytes.length;
    const value = Object.create(this.#prototype);
    value.element = element;
    value.key = key;
    return value;
  }

  /**
   * Returns an ordinary value if that serializes to the same bytes, and a `verbatim` value otherwise.
   * @param {Element} element
   */
  exact(element) {
    const decoder = new Decoder(this.bson, element.bytes);
    const value = decoder.value(element.type);
    return decoder.losses > 0 ? this.verbatim(element) : value;
  }
}

exports.Codec = Codec;
