'use strict';
// Decodes a document for a backfill's `update` function, and restores the stored bytes of the values that the
// function copies into its result. An object is recognised by its identity. A primitive has no identity, so
// getters record which fields the function read it from.

const { inspect, isDeepStrictEqual, types } = require('node:util');
const { Decoder } = require('./decoder.js');
const { TYPE, members } = require('./elements.js');

/** @typedef {import('./decoder.js').Field} Field */
/**
 * A slot is a place in the update that holds a primitive which may have come from the document.
 * @typedef {{ name: string, value: unknown, fill: (field: Field) => unknown }} Slot
 */

/** The update and its operators' operands never become raw bytes, because other code must read their keys. */
const OPEN_LEVELS = 2;

/**
 * Tells whether a value is an array or a plain object, of any realm.
 * @param {any} value
 */
function isContainer(value) {
  if (value === null || typeof value !== 'object') return false;
  const prototype = Object.getPrototypeOf(value);
  return Array.isArray(value) || prototype === null || Object.getPrototypeOf(prototype) === null;
}

/**
 * Tells whether a value is still as it was decoded, with its keys in the same order.
 * @type {(now: any, read: any) => boolean}
 */
function isSame(now, read) {
  if (types.isDate(read)) return types.isDate(now) && Object.is(now.getTime(), read.getTime());
  if (read === null || typeof read !== 'object') return Object.is(now, read);
  if (types.isRegExp(read) || ArrayBuffer.isView(read)) return isDeepStrictEqual(now, read);
  if (now === null || typeof now !== 'object' || Object.getPrototypeOf(now) !== Object.getPrototypeOf(read))
    return false;
  const [keys, keysRead] = [Object.keys(now), Object.keys(read)];
  for (let at = 0; at < keys.length; at += 1) {
    if (keys[at] !== keysRead[at] || !isSame(now[keys[at]], read[keys[at]])) return false;
  }
  return keys.length === keysRead.length;
}

/**
 * Works like `values.has(value)`, but never finds -0. Sets confuse it with 0, and it serializes as a double
 * anyway.
 * @type {(values: { has: (value: unknown) => boolean }, value: unknown) => boolean}
 */
const isAmong = (values, value) => values.has(value) && !Object.is(value, -0);

/** @type {<T>(items: T[], keyOf: (item: T) => unknown) => Map<unknown, T[]>} */
function grouped(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (groups.has(key)) groups.get(key).push(item);
    else groups.set(key, [item]);
  }
  return groups;
}

/**
 * Fills each slot from a field that had the same value. They are paired by field name, or else by the order
 * of reading.
 * @param {Slot[]} slots
 * @param {Field[]} reads
 */
function pair(slots, reads) {
  const byName = grouped(reads, (field) => field.key);
  const wanting = grouped(slots, (slot) => (byName.has(slot.name) ? slot.name : undefined));
  const spare = [];
  for (const field of reads) if (!wanting.has(field.key)) spare.push(field);
  for (const [name, group] of wanting) {
    const sources = byName.get(name) ?? (spare.length > 0 ? spare : reads);
    // The last reads are used, since a function reads its conditions before the values that it copies.
    const skipped = sources.length - group.length;
    for (let at = 0; at < group.length; at += 1) group[at].fill(sources[Math.max(0, skipped + at)]);
  }
}

/** @this {any} */
function withoutGetters() {
  return Array.isArray(this) ? [...this] : { ...this };
}

class TrackedDocument {
  /** @type {Field[]} */
  #reads = [];
  /** @type {Map<object, Map<string, Field>>} */
  #watched = new Map();

  /**
   * @param {import('./codec.js').Codec} codec
   * @param {Buffer} bytes
   */
  constructor(codec, bytes) {
    this.codec = codec;
    this.decoder = new Decoder(codec.bson, bytes);
    this.document = this.decoder.value(TYPE.document);
    const { lossyPrimitives, fields } = this.decoder;
    if (lossyPrimitives.size > 0)
      for (const field of fields) if (isAmong(lossyPrimitives, field.value)) this.#watch(field);
  }

  /**
   * Replaces a field with a getter that records each read.
   * @param {Field} field
   */
  #watch(field) {
    const { holder, key } = field;
    if (!this.#watched.has(holder)) {
      this.#watched.set(holder, new Map());
      Object.defineProperty(holder, inspect.custom, { value: withoutGetters });
    }
    this.#watched.get(holder)?.set(String(key), field);
    Object.defineProperty(holder, key, {
      get: () => (this.#reads.push(field), field.value),
      set(value) {
        Object.defineProperty(holder, key, { value, writable: true });
      },
    });
  }

  /**
   * Returns a copy of `update` in which every lossy value that came from the document has its stored bytes.
   * @param {object} update
   * @param {Set<string>} literals
   *   each `key:number` that is a literal in the function's source, and so was not copied
   */
  restore(update, literals) {
    if (this.decoder.losses === 0) return update;
    const reads = grouped(this.#reads, (field) => field.value);
    /** @type {Slot[]} */
    const slots = [];

    /** @type {(value: any, key: string, level: number) => unknown} */
    const copy = (value, key, level) => {
      const origin = level >= OPEN_LEVELS ? this.decoder.lossyObjects.get(value) : undefined;
      if (origin && isSame(value, this.codec.decode(origin))) return this.codec.verbatim(origin, key);
      const isMap = types.isMap(value);
      if (!isMap && !isContainer(value)) return value;
      /** @type {any} */
      const result = Array.isArray(value) ? [] : isMap || origin ? new Map() : Object.create(null);
      /** @type {(name: string, member: unknown) => unknown} */
      const put = (name, member) =>
        result instanceof Map ? result.set(name, member) : (result[name] = member);
      const stored = origin && result instanceof Map ? [...new Map(members(origin.bytes)).keys()] : [];
      const watched = this.#watched.get(value);
      /** @type {Iterable<any>} */
      const names = isMap ? value.keys() : new Set([...stored, ...Object.keys(value)]);
      for (const name of names) {
        if (!isMap && !Object.hasOwn(value, name)) continue;
        const member = isMap ? value.get(name) : value[name];
        put(name, typeof member === 'object' ? copy(member, name, level + 1) : member);
        if (typeof member === 'object') continue;
        const [field, last] = [watched?.get(name), name.slice(name.lastIndexOf('.') + 1)];
        /** @type {Slot['fill']} */
        const fill = ({ type, start, end }) =>
          put(name, this.codec.verbatim({ type, bytes: this.decoder.bytes.subarray(start, end) }, name));
        if (field && Object.is(field.value, member)) fill(field);
        else if (isAmong(reads, member) && !literals.has(`${last}:${member}`))
          slots.push({ name: last, value: member, fill });
      }
      return result;
    };
    const restored = copy(update, '', Array.isArray(update) ? -1 : 0);
    for (const [value, group] of grouped(slots, (slot) => slot.value)) pair(group, reads.get(value) ?? []);
    return restored;
  }
}

exports.TrackedDocument = TrackedDocument;
