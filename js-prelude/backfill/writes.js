'use strict';
// Turns stored documents into updates with a backfill's `update` function, and sends those in bulk.

const { member } = require('../bson/elements.js');
const { TrackedDocument } = require('../bson/tracked-document.js');
const { codeOf } = require('../mongosh/functions.js');
const { atDocument } = require('./ids.js');

/** @typedef {{ filter: { _id: unknown }, update: unknown, document: Buffer, uncounted: number }} Write */

/** This limit leaves a margin below the 16 MiB that one command may have. */
const MAX_BULK_BYTES = 12 << 20;
/** Matches a field with a literal number, such as `count: 5`, in a function's source. */
const NUMBER_LITERAL = /([\p{L}\p{N}_$]+)['"]?\s*:\s*(-?[\d.]+)\s*(?=[,}])/gu;

/** @param {any} change */
function checked(change) {
  if (Array.isArray(change) ? change.length > 0 : Object.keys(change)[0]?.startsWith('$')) return change;
  throw new TypeError(
    'miri.backfill: `update` must return an update such as { $set: … }, or nothing to skip',
  );
}

class Writes {
  /** @type {Set<string>} */
  #literals = new Set();

  /**
   * @param {any} collection a driver's `Collection`
   * @param {(document: any) => any} update
   * @param {import('../bson/codec.js').Codec} codec
   * @param {(error: unknown, note: string) => void} annotate
   */
  constructor(collection, update, codec, annotate) {
    this.collection = collection;
    this.update = update;
    this.codec = codec;
    this.annotate = annotate;
    for (const [, key, number] of codeOf(update).matchAll(NUMBER_LITERAL))
      this.#literals.add(`${key}:${Number(number)}`);
  }

  /** @param {Buffer} document */
  idOf(document) {
    return this.codec.exact(member(document, '_id'));
  }

  /**
   * Notes which document an error belongs to, and returns the error.
   * @param {unknown} error
   * @param {unknown} id
   */
  annotateWithId(error, id) {
    this.annotate(error, atDocument(this.collection, id));
    return error;
  }

  /**
   * Calls `update` for each document, and returns the writes that it asks for.
   * @param {Buffer[]} documents
   * @param {(document: Buffer) => object} [guard] returns more conditions for the filter of a document's update
   */
  async plan(documents, guard) {
    const { codec, update } = this;
    /** @type {Write[]} */
    const writes = [];
    for (const document of documents) {
      const before = codec.uncounted;
      const _id = this.idOf(document);
      try {
        const tracked = new TrackedDocument(codec, document);
        let change = update(tracked.document);
        if (typeof change?.then === 'function') change = await change;
        if (change === undefined || change === null) continue;
        writes.push({
          update: tracked.restore(checked(change), this.#literals),
          filter: guard ? { _id, ...guard(document) } : { _id },
          document,
          uncounted: codec.uncounted - before,
        });
      } catch (error) {
        throw this.annotateWithId(error, _id);
      }
    }
    return writes;
  }

  /**
   * @param {Write[]} writes
   * @param {{ ordered: boolean, session?: unknown }} options when ordered, a refused write throws
   * @returns {Promise<{ matched: number, refused: { write: Write, cause: any }[] }>}
   */
  async send(writes, options) {
    const outcome = { matched: 0, refused: /** @type {{ write: Write, cause: any }[]} */ ([]) };
    for (const bulk of this.#bulks(writes)) {
      const operations = [];
      for (const { filter, update } of bulk) operations.push({ updateOne: { filter, update } });
      const result = await this.collection
        .bulkWrite(operations, options)
        .catch((/** @type {any} */ error) => {
          const [first] = [error?.writeErrors ?? []].flat();
          if (!first || !error.result) throw error;
          if (options.ordered) throw this.annotateWithId(error, bulk[first.index].filter._id);
          return error.result;
        });
      outcome.matched += result.matchedCount;
      for (const cause of result.getWriteErrors()) outcome.refused.push({ write: bulk[cause.index], cause });
    }
    return outcome;
  }

  /**
   * Splits the writes into bulks that fit one command. The driver cannot, since it does not count `verbatim`
   * values.
   * @param {Write[]} writes
   */
  *#bulks(writes) {
    let uncounted = 0;
    for (const write of writes) uncounted += write.uncounted;
    let first = 0;
    for (let at = 0, bytes = 0; uncounted > 0 && at < writes.length; at += 1) {
      const { filter, update } = writes[at];
      const size = writes[at].uncounted + this.codec.bson.calculateObjectSize({ filter, update });
      if (at > first && bytes + size > MAX_BULK_BYTES) {
        yield writes.slice(first, at);
        [first, bytes] = [at, 0];
      }
      bytes += size;
    }
    if (first < writes.length) yield writes.slice(first);
  }
}

exports.Writes = Writes;
