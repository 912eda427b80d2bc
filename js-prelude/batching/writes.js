'use strict';
// Takes a copy of one call of `insertOne`, `updateOne`, `replaceOne` or `deleteOne`, so that it can be sent
// later. A call that the driver or the server might refuse as a whole gets no copy, and is sent by itself.

const { Buffer } = require('node:buffer');
const { types } = require('node:util');
const { hasOperators, idOf } = require('../undo/statements.js');

const BSON_VERSION = Symbol.for('@@mdb.bson.version');
const IMMUTABLE = new Set(
  'ObjectId ObjectID Long Int32 Double Decimal128 Timestamp MinKey MaxKey'.split(' '),
);
/** These options belong to a whole bulk write. */
const SHARED_OPTIONS = ['serializeFunctions', 'ignoreUndefined', 'promoteLongs', 'writeConcern'];
const MAX_DEPTH = 50;
const MAX_BYTES = 1 << 20;
const CANNOT_COPY = Symbol('cannot copy');

/**
 * @typedef {object} Write
 * @property {string} method
 * @property {unknown[]} documents the arguments before the options
 * @property {Record<string, unknown>} own the options of this statement
 * @property {Record<string, unknown>} shared
 * @property {number} bytes at least its size in BSON
 */

/** @type {(value: any) => boolean} */
function isPlain(value) {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

class Copier {
  bytes = 0;

  /** @param {any} sampleId a value of the driver's own BSON library */
  constructor(sampleId) {
    this.version = sampleId[BSON_VERSION];
  }

  /** @type {(value: any, depth: number) => any} */
  copy(value, depth) {
    this.bytes += typeof value === 'string' ? 32 + value.length * 3 : 32;
    if (depth > MAX_DEPTH || this.bytes > MAX_BYTES) throw CANNOT_COPY;
    if (typeof value === 'function' || typeof value === 'symbol') throw CANNOT_COPY;
    // The server fixes these times once for each command.
    if (typeof value === 'string' && /^\$\$(NOW|CLUSTER_TIME)/.test(value)) throw CANNOT_COPY;
    if (typeof value !== 'object' || value === null) return value;
    if (Array.isArray(value)) {
      const items = [];
      for (const item of value) items.push(this.copy(item, depth + 1));
      return items;
    }
    if (!isPlain(value)) return this.#copyInstance(value);

    /** @type {Record<string, unknown>} */
    const fields = {};
    for (const key of Object.keys(value)) {
      if (key === '__proto__' || key === '_bsontype' || key.includes('\0')) throw CANNOT_COPY;
      this.bytes += key.length * 3;
      fields[key] = this.copy(value[key], depth + 1);
    }
    return fields;
  }

  /** @param {any} value */
  #copyInstance(value) {
    if (types.isDate(value)) return new Date(value.getTime());
    if (types.isUint8Array(value)) {
      this.bytes += value.length;
      return Buffer.from(value);
    }
    if (value[BSON_VERSION] !== this.version) throw CANNOT_COPY;
    if (IMMUTABLE.has(value._bsontype)) return value;
    // The library checks the content of a vector, subtype 9, only as it serializes.
    if (value._bsontype !== 'Binary' || value.sub_type === 9) throw CANNOT_COPY;
    const buffer = this.copy(value.buffer, 0);
    return Object.assign(Object.create(Object.getPrototypeOf(value)), value, { buffer });
  }
}

/** @type {(list: unknown) => boolean} */
function isListOfDocuments(list) {
  if (!Array.isArray(list) || list.length === 0) return false;
  for (const item of list) if (!isPlain(item)) return false;
  return true;
}

/** @type {(method: string, documents: any[]) => boolean} */
function isWellFormed(method, [first, second]) {
  if (!isPlain(first)) return false;
  if (method === 'replaceOne') return isPlain(second) && !hasOperators(second);
  if (method !== 'updateOne') return true;
  for (const stage of Array.isArray(second) ? second : [second])
    if (!isPlain(stage) || !hasOperators(stage) || Object.values(stage).includes(undefined)) return false;
  return !Array.isArray(second) || second.length > 0;
}

/**
 * Returns undefined for a call that must be sent by itself.
 * @param {string} method
 * @param {any[]} args
 * @param {any} sampleId a value of the driver's own BSON library
 * @returns {Write | undefined}
 */
function copyOf(method, args, sampleId) {
  const count = method === 'updateOne' || method === 'replaceOne' ? 2 : 1;
  const options = args[count] ?? {};
  if (args.length > count + 1 || !isPlain(options) || !isWellFormed(method, args)) return undefined;

  const copier = new Copier(sampleId);
  /** @type {Record<string, unknown>[]} */
  const [own, shared] = [{}, {}];
  try {
    for (const [name, value] of Object.entries(options)) {
      const isOwn =
        (name === 'upsert' && count === 2 && typeof value === 'boolean') ||
        (name === 'arrayFilters' && method === 'updateOne' && isListOfDocuments(value));
      if (value === undefined) continue;
      if (!isOwn && !SHARED_OPTIONS.includes(name)) return undefined;
      (isOwn ? own : shared)[name] = copier.copy(value, 0);
    }
    const documents = copier.copy(args.slice(0, count), 0);
    return { method, documents, own, shared, bytes: copier.bytes };
  } catch (error) {
    if (error === CANNOT_COPY) return undefined;
    throw error;
  }
}

/** @param {Write} write */
const namesItsDocument = ({ method, documents }) => method === 'insertOne' || idOf(documents[0]).length > 0;

/**
 * Returns the write as an operation of `bulkWrite`.
 * @param {Write} write
 */
function asOperation({ method, documents: [first, second], own }) {
  if (method === 'insertOne') return { insertOne: { document: first } };
  if (method === 'deleteOne') return { deleteOne: { filter: first } };
  return { [method]: { filter: first, [method === 'updateOne' ? 'update' : 'replacement']: second, ...own } };
}

module.exports = { asOperation, copyOf, namesItsDocument };
