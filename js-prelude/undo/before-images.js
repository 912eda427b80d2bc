'use strict';
// Stores the before-images of one collection. `docs/reference/state.md` describes their format, and miri's undo reads
// them.

const { createHash } = require('node:crypto');
const { member } = require('../bson/elements.js');
const { BATCH, RefusedWrite } = require('../adapter/operation.js');
const { isQueryError, isTransient, cannotStoreImages } = require('./failures.js');
const { imageContentOf, projectionFor } = require('./prefetched.js');
const { mayBeReordered, mentions, sizeOf, combineEffects } = require('./statements.js');

/** @typedef {import('./statements.js').Effect} Effect */
/**
 * A document that needs an image. `raw` is the BSON of the image's content.
 * @typedef {{ id: unknown, effect: Effect, raw: Buffer }} Found
 */
/** @typedef {{ filter: unknown, collation?: unknown, hint?: unknown, let?: unknown }} Query */
/**
 * @typedef {object} Store where the before-images of one step go
 * @property {string} step
 * @property {string} database
 * @property {string} images the collection that holds them
 * @property {Date} expiresAt
 * @property {object} writeConcern
 * @property {() => number} nextWrite returns the next number in the order of the step's writes
 * @property {(bytes: number) => void} reserve counts bytes against the size limit, and throws once it is passed
 * @property {() => boolean} isFull tells whether the limit has been passed
 */

const MAX_INSERT_BYTES = 8 << 20;
/** This is the approximate size in bytes of an image's key, expiry date and paths. */
const OVERHEAD = 120;
/** Newer servers give this error for a `$merge` whose collation differs from that of its target. */
const OTHER_COLLATION = 51183;
/** `find` accepts these operators, but `$match` does not. */
const ONLY_IN_FIND = ['$where', '$near', '$nearSphere'];

/** @param {object} fields */
const defined = (fields) =>
  Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined));

/**
 * Returns the aggregation expressions for an image's content: the fields that may change (`d`) and their
 * positions (`at`).
 * @param {Effect} effect
 */
function contentOf({ paths, moves }) {
  if (!paths) return { d: '$$ROOT' };
  const names = [...new Set(paths.map((path) => path.split('.')[0]))];
  /** @type {(value: (name: string) => unknown) => object} */
  const each = (value) => Object.fromEntries(names.map((name) => [name, value(name)]));
  const keys = { $map: { input: { $objectToArray: '$$ROOT' }, in: '$$this.k' } };
  const positions = each((name) => ({
    $cond: [{ $eq: [{ $type: `$${name}` }, 'missing'] }, '$$REMOVE', { $indexOfArray: [keys, name] }],
  }));
  return { d: each((name) => `$${name}`), ...(moves ? { at: positions } : {}) };
}

/**
 * Adds to an image the paths that the write changes (`p`), the values that it sets (`e`) and whether it
 * deletes (`gone`).
 * @type {(image: Record<string, unknown>, effect: Effect) => Record<string, unknown>}
 */
function withEffect(image, { paths, expected, deletes, isReadBack }) {
  if (isReadBack) image.readBack = true;
  if (paths) image.p = paths;
  if (expected !== undefined) image.e = expected;
  if (deletes) image.gone = true;
  return image;
}

/**
 * Returns the expression for the first position of a document's `_id` in `ids`. Old servers search only as
 * many items of a constant list as it has distinct values, so the list is padded in case it has repeats.
 * @param {unknown[]} ids
 */
const positionIn = (ids) => ({
  $indexOfArray: [{ $concatArrays: [{ $literal: ids }, { $range: [0, ids.length] }] }, '$_id'],
});

class BeforeImages {
  /**
   * @param {Store} store
   * @param {import('../adapter/operation.js').Operation} operation
   * @param {import('./recorder.js').TrackedCollection} tracked
   */
  constructor(store, operation, tracked) {
    this.store = store;
    this.operation = operation;
    this.tracked = tracked;
  }

  /**
   * Returns the fields that every image has. Its key is the step, the collection, the document's `_id` and
   * the write.
   * @type {(id: unknown, write: number) => Record<string, unknown>}
   */
  #head(id, write) {
    return { _id: { s: this.store.step, c: this.tracked.number, i: id, w: write }, x: this.store.expiresAt };
  }

  /** @type {(pipeline: object[], options?: object) => object} */
  #aggregate(pipeline, options = {}) {
    return {
      aggregate: this.tracked.collection,
      pipeline,
      cursor: { batchSize: BATCH + 1 },
      ...defined(options),
    };
  }

  /** @param {object[]} documents */
  async #insert(documents) {
    const { database, images, writeConcern } = this.store;
    const concern = this.operation.inTransaction ? {} : { writeConcern };
    if (documents.length === 0) return;
    await this.operation.run(database, { insert: images, documents, ...concern }).catch((error) => {
      // A transient error passes unchanged, so that the write or its transaction is retried. Any other must
      // not look like an error in the script's filter.
      throw isTransient(error) && !(error instanceof RefusedWrite) ? error : cannotStoreImages(error.message);
    });
  }

  /** @type {(stages: object[], options: object) => Promise<{ count: unknown, bytes: unknown } | undefined>} */
  async #measure(stages, options) {
    const sums = { _id: null, count: { $sum: 1 }, bytes: { $sum: { $bsonSize: '$$ROOT' } } };
    const { cursor } = await this.operation.run(
      this.tracked.database,
      this.#aggregate([...stages, { $group: sums }], options),
    );
    return cursor.firstBatch[0];
  }

  /**
   * Throws if full images of the matching documents would exceed the size limit.
   * @param {Query} query
   */
  async requireRoomFor({ filter, ...options }) {
    const measured = await this.#measure([{ $match: filter }], options);
    const bytes = Number(measured?.bytes ?? 0) + Number(measured?.count ?? 0) * OVERHEAD;
    this.store.reserve(bytes);
    this.store.reserve(-bytes);
  }

  /**
   * Counts the matches of each filter in one scan. Returns undefined if that is not possible.
   * @type {(filters: unknown[], variables: unknown) => Promise<number[] | undefined>}
   */
  async countEach(filters, variables) {
    // An error would abort the script's transaction. A transaction does not see other writers' documents
    // anyway.
    if (this.operation.inTransaction) return undefined;
    const facets = filters.map((filter, at) => [`n${at}`, [{ $match: filter }, { $count: 'n' }]]);
    const stages = [{ $match: { $or: filters } }, { $facet: Object.fromEntries(facets) }];
    try {
      const { cursor } = await this.operation.run(
        this.tracked.database,
        this.#aggregate(stages, { let: variables }),
      );
      return filters.map((_, at) => Number(cursor.firstBatch[0][`n${at}`][0]?.n ?? 0));
    } catch (error) {
      if (isQueryError(error)) return undefined;
      throw error;
    }
  }

  /**
   * Tells whether a capped collection's natural order is its `_id` order, which is the order that undo
   * restores.
   */
  async isInOrderOfIds() {
    const digestOf = async (/** @type {object} */ sort) => {
      const [hash, find] = [
        createHash('sha256'),
        { find: this.tracked.collection, sort, projection: { _id: 1 } },
      ];
      for await (const batch of this.operation.batches(this.tracked.database, find, true))
        for (const id of batch) hash.update(id);
      return hash.digest('hex');
    };
    return (await digestOf({ $natural: 1 })) === (await digestOf({ _id: 1 }));
  }

  /**
   * Stores the images of documents that are about to be deleted.
   * @param {any[]} documents
   * @returns {Promise<(ids: unknown[]) => Promise<void>>}
   *   a function that removes the images of documents that were not deleted after all
   */
  async saveDeleted(documents) {
    const { store, operation } = this;
    const write = store.nextWrite();
    store.reserve(sizeOf(documents) + documents.length * OVERHEAD);
    await this.#insert(documents.map((d) => ({ ...this.#head(d._id, write), gone: true, d })));
    return async (ids) => {
      const deletes = [{ q: { _id: { $in: ids.map((id) => this.#head(id, write)._id) } }, limit: 0 }];
      await operation.run(store.database, {
        delete: store.images,
        deletes,
        writeConcern: store.writeConcern,
      });
    };
  }

  /**
   * Stores images with `$merge`, so the documents never leave the server. Returns their number, or undefined
   * if the collation rules that out.
   * @type {(query: Query, image: object) => Promise<number | undefined>}
   */
  async #copy({ filter, ...options }, image) {
    const { operation, tracked, store } = this;
    const stages = [
      { $match: filter },
      { $replaceWith: { ...this.#head('$_id', store.nextWrite()), ...image } },
    ];
    const measured = await this.#measure(stages, options);
    if (!measured) return 0;
    store.reserve(Number(measured.bytes));
    const $merge = { into: { db: store.database, coll: store.images }, whenMatched: 'fail' };
    const { writeConcern } = store;
    try {
      await operation.run(
        tracked.database,
        this.#aggregate([...stages, { $merge }], { ...options, writeConcern }),
      );
      return Number(measured.count);
    } catch (/** @type {any} */ error) {
      if (isTransient(error) && !(error instanceof RefusedWrite)) throw error;
      if (Number(error.code) !== OTHER_COLLATION) throw cannotStoreImages(error.message);
      return void store.reserve(-Number(measured.bytes));
    }
  }

  /**
   * Yields the `_id`s of the matching documents, in batches.
   * @param {Query & { sort?: unknown, limit?: number }} query
   * @returns {AsyncGenerator<unknown[]>}
   */
  async *idsOf(query) {
    const find = { find: this.tracked.collection, ...defined(query), projection: { _id: 1 } };
    for await (const batch of this.operation.batches(this.tracked.database, find)) {
      if (batch.some(({ _id }) => mayBeReordered(_id)))
        throw cannotStoreImages('an `_id` has a numeric key, which JavaScript reorders');
      yield batch.map(({ _id }) => _id);
    }
  }

  /**
   * Stores an image of each document that matches the query.
   * @param {Query} query
   * @param {Effect} effect
   * @returns {Promise<number>} how many documents match
   */
  async saveMatching(query, effect) {
    if (!this.operation.inTransaction && !mentions(query.filter, ONLY_IN_FIND)) {
      const marks = Object.entries(withEffect({}, effect)).map(([name, $literal]) => [name, { $literal }]);
      const copied = await this.#copy(query, { ...Object.fromEntries(marks), ...contentOf(effect) });
      if (copied !== undefined) return copied;
    }
    let count = 0;
    for await (const ids of this.idsOf(query)) {
      await this.saveByIds(ids, Array(ids.length).fill(effect));
      count += ids.length;
    }
    return count;
  }

  /**
   * Reads the content for the images of these documents.
   * @param {unknown[]} ids
   * @param {Effect[]} effects one for each `_id`
   * @returns {AsyncGenerator<Found[]>}
   */
  async *#find(ids, effects) {
    if (ids.length === 1 && !effects[0].moves) return yield* this.#findOne(ids[0], effects[0]);
    const combined = combineEffects(effects);
    const found = { n: positionIn(ids), m: positionIn([...ids].reverse()), image: contentOf(combined) };
    const stages = [{ $match: { _id: { $in: ids } } }, { $replaceWith: found }];
    for await (const batch of this.operation.batches(this.tracked.database, this.#aggregate(stages), true)) {
      yield batch.map((one) => {
        const first = member(one, 'n').bytes.readInt32LE(0);
        if (!(first in ids)) throw cannotStoreImages('the server did not tell which document it found');
        const last = ids.length - 1 - member(one, 'm').bytes.readInt32LE(0);
        const own = first === last ? effects[first] : combineEffects(effects.slice(first, last + 1));
        // The image of a whole document lacks the positions that a moved field needs, so it cannot stand for
        // that statement's effect.
        const effect = combined.paths || !own.moves ? own : combined;
        return { id: ids[first], effect, raw: member(one, 'image').bytes };
      });
    }
  }

  /**
   * A loop pays this for each of its writes, and the server answers a `find` by `_id` without planning it.
   * @param {unknown} id
   * @param {Effect} effect
   * @returns {AsyncGenerator<Found[]>}
   */
  async *#findOne(id, effect) {
    const find = { find: this.tracked.collection, filter: { _id: id }, projection: projectionFor(effect) };
    for await (const batch of this.operation.batches(this.tracked.database, find, true))
      yield batch.map((document) => ({ id, effect, raw: imageContentOf(document, effect) }));
  }

  /**
   * Builds the images now, without storing them yet.
   * @param {Found[]} found
   * @returns {() => Promise<void>} a function that stores them
   */
  make(found) {
    const write = this.store.nextWrite();
    const inserts = [{ documents: /** @type {object[]} */ ([]), bytes: 0 }];
    for (const { id, effect, raw } of found) {
      const size = raw.length + sizeOf(effect.paths) + sizeOf(effect.expected) + OVERHEAD;
      if (inserts[inserts.length - 1].bytes + size > MAX_INSERT_BYTES)
        inserts.push({ documents: [], bytes: 0 });
      const [last, image] = [inserts[inserts.length - 1], withEffect(this.#head(id, write), effect)];
      image.raw = raw;
      last.documents.push(image);
      last.bytes += size;
    }
    return async () => {
      for (const { documents, bytes } of inserts) {
        this.store.reserve(bytes);
        await this.#insert(documents);
      }
    };
  }

  /**
   * Stores an image of each of these documents. They pass through this process, so that each image can record
   * the effect of its own statement.
   * @param {unknown[]} ids
   * @param {Effect[]} effects one for each `_id`
   * @returns {Promise<number>} how many of the documents exist
   */
  async saveByIds(ids, effects) {
    let count = 0;
    for (let start = 0; start < ids.length; start += BATCH) {
      const part = this.#find(ids.slice(start, start + BATCH), effects.slice(start, start + BATCH));
      for await (const found of part) {
        await this.make(found)();
        count += found.length;
      }
    }
    return count;
  }

  /**
   * Records that these documents did not exist. Undo heeds such a record only if it is a document's first
   * image, so store the images of any that do exist first.
   * @param {unknown[]} ids
   */
  async saveAbsent(ids) {
    for (let start = 0; start < ids.length; start += BATCH) {
      const part = ids.slice(start, start + BATCH);
      this.store.reserve(part.length * OVERHEAD);
      await this.#insert(part.map((id) => this.#head(id, this.store.nextWrite())));
    }
  }

  /** Records every document that is in the collection now as absent, in the way of `saveAbsent`. */
  saveAllAsAbsent() {
    return this.#copy({ filter: {}, collation: { locale: 'simple' } }, {});
  }
}

exports.BeforeImages = BeforeImages;
