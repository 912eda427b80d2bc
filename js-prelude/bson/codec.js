'use strict';
// Gets stored bytes back through the driver, which writes JavaScript values alone.

const { Buffer } = require('node:buffer');
const { inspect } = require('node:util');
const { writable } = require('./classes.js');
const { Decoder } = require('./decoder.js');
const { TYPE } = require('./elements.js');

/** @typedef {import('./elements.js').Element} Element */

class Codec {
  /** Bytes of `verbatim` values so far. The driver does not count them when it splits a batch. */
  uncounted = 0;
  #prototype;

  /** @param {any} bson the driver's library */
  constructor(bson) {
    this.bson = bson;
    const codec = this;
    // The library lets an ObjectId write itself. This one writes other bytes, and corrects the type
    // that stands before its key.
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
   * A value that the driver writes as these very bytes.
   * @param {Element} element
   * @param {string} [key] that it will stand under, if that is the user's
   * @returns {unknown}
   */
  verbatim(element, key = '') {
    // That of the oldest mongosh has no such method.
    if (!this.bson.ObjectId.prototype.serializeInto) return writable(this.bson, element);
    this.uncounted += element.bytes.length;
    const value = Object.create(this.#prototype);
    value.element = element;
    value.key = key;
    return value;
  }

  /**
   * Like `verbatim`, but an ordinary value wherever that loses nothing.
   * @param {Element} element
   */
  exact(element) {
    const decoder = new Decoder(this.bson, element.bytes);
    const value = decoder.value(element.type);
    return decoder.losses > 0 ? this.verbatim(element) : value;
  }
}

exports.Codec = Codec;
