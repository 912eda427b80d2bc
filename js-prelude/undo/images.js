'use strict';
// Writes the before-images of one collection. `docs/reference/state.md` has their format, and
// `src/undo/` reads them.

const { createHash } = require('node:crypto');
const { member } = require('../bson/elements.js');
const { BATCH, RefusedWrite } = require('../adapter/link.js');
const { isOfTheQuery, isPassing, unkeepable } = require('./failures.js');
const { mayBeReordered, mentions, sizeOf, unite } = require('./statements.js');

/** @typedef {import('./statements.js').Reach} Reach */
/** @typedef {{ id: unknown, reach: Reach, raw: Buffer }} Found */
/** @typedef {{ filter: unknown, collation?: unknown, hint?: unknown, let?: unknown }} Query */
/**
 * @typedef {object} Store where one step's images go
 * @property {string} step
 * @property {string} database
 * @property {string} images
 * @property {Date} expiresAt
 * @property {object} writeConcern
 * @property {() => number} nextWrite
 * @property {(bytes: number) => void} reserve throws past the limit
 * @property {() => boolean} isFull it has thrown for that
 */

const MAX_INSERT_BYTES = 8 << 20;
/** An image's key, expiry and paths. */
const OVERHEAD = 120;
/** Newer servers refuse to `$merge` under another collation than the target's. */
const OTHER_COLLATION = 51183;
/** `$match` does not take these. */
const ONLY_IN_FIND = ['$where', '$near', '$nearSphere'];

/** @param {object} fields */
const defined = (fields) =>
  Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined));

/**
 * The expressions for the fields that `reach` names, and for their positions.
 * @param {Reach} reach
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

/** @type {(image: Record<string, unknown>, reach: Reach) => Record<string, unknown>} */
function marked(image, { paths, expected, deletes }) {
  if (paths) image.p = paths;
  if (expected !== undefined) image.e = expected;
  if (deletes) image.gone = true;
  return image;
}

/**
 * The expression for a document's first position in `ids`. Old servers search a constant list only as far as it
 * has different members, so one with repeats is padded.
 * @param {unknown[]} ids
 */
const positionIn = (ids) => ({
  $indexOfArray: [{ $concatArrays: [{ $literal: ids }, { $range: [0, ids.length] }] }, '$_id'],
});

class Images {
  /**
   * @param {Store} store
   * @param {import('../adapter/link.js').Link} link
   * @param {import('./keeper.js').Place} place
   */
  constructor(store, link, place) {
    this.store = store;
    this.link = link;
    this.place = place;
  }

  /** @type {(id: unknown, write: number) => Record<string, unknown>} */
  #head(id, write) {
    return { _id: { s: this.store.step, c: this.place.number, i: id, w: write }, x: this.store.expiresAt };
  }

  /** @type {(pipeline: object[], options?: object) => object} */
  #aggregate(pipeline, options = {}) {
    return {
      aggregate: this.place.collection,
      pipeline,
      cursor: { batchSize: BATCH + 1 },
      ...defined(options),
    };
  }

  /** @param {object[]} documents */
  async #insert(documents) {
    const { database, images, writeConcern } = this.store;
    const concern = this.link.inTransaction ? {} : { writeConcern };
    if (documents.length === 0) return;
    await this.link.run(database, { insert: images, documents, ...concern }).catch((error) => {
      // A refusal here is none of the script's filter, and in a transaction a conflict leads to its retry.
      throw isPassing(error) && !(error instanceof RefusedWrite) ? error : unkeepable(error.message);
    });
  }

  /** @type {(stages: object[], options: object) => Promise<{ count: unknown, bytes: unknown } | undefined>} */
  async #measure(stages, options) {
    const sums = { _id: null, count: { $sum: 1 }, bytes: { $sum: { $bsonSize: '$$ROOT' } } };
    const { cursor } = await this.link.run(
      this.place.database,
      this.#aggregate([...stages, { $group: sums }], options),
    );
    return cursor.firstBatch[0];
  }

  /**
   * Throws if whole images of these documents would pass the limit.
   * @param {Query} query
   */
  async requireRoomFor({ filter, ...options }) {
    const measured = await this.#measure([{ $match: filter }], options);
    const bytes = Number(measured?.bytes ?? 0) + Number(measured?.count ?? 0) * OVERHEAD;
    this.store.reserve(bytes);
    this.store.reserve(-bytes);
  }

  /** @type {(filters: unknown[], variables: unknown) => Promise<number[] | undefined>} in one scan, if the server can */
  async countEach(filters, variables) {
    // An error would end the script's transaction, in which no other writer's document shows anyway.
    if (this.link.inTransaction) return undefined;
    const facets = filters.map((filter, at) => [`n${at}`, [{ $match: filter }, { $count: 'n' }]]);
    const stages = [{ $match: { $or: filters } }, { $facet: Object.fromEntries(facets) }];
    try {
      const { cursor } = await this.link.run(
        this.place.database,
        this.#aggregate(stages, { let: variables }),
      );
      return filters.map((_, at) => Number(cursor.firstBatch[0][`n${at}`][0]?.n ?? 0));
    } catch (error) {
      if (isOfTheQuery(error)) return undefined;
      throw error;
    }
  }

  /** Whether a capped collection's own order is that of its `_id`s, in which an undo brings it back. */
  async isInOrderOfIds() {
    const digestOf = async (/** @type {object} */ sort) => {
      const [hash, find] = [
        createHash('sha256'),
        { find: this.place.collection, sort, projection: { _id: 1 } },
      ];
      for await (const batch of this.link.batches(this.place.database, find, true))
        for (const id of batch) hash.update(id);
      return hash.digest('hex');
    };
    return (await digestOf({ $natural: 1 })) === (await digestOf({ _id: 1 }));
  }

  /**
   * Stores documents that are about to be deleted.
   * @param {any[]} documents
   * @returns {Promise<(ids: unknown[]) => Promise<void>>} takes back the images of those that were not
   */
  async ofDeleted(documents) {
    const { store, link } = this;
    const write = store.nextWrite();
    store.reserve(sizeOf(documents) + documents.length * OVERHEAD);
    await this.#insert(documents.map((d) => ({ ...this.#head(d._id, write), gone: true, d })));
    return async (ids) => {
      const deletes = [{ q: { _id: { $in: ids.map((id) => this.#head(id, write)._id) } }, limit: 0 }];
      await link.run(store.database, { delete: store.images, deletes, writeConcern: store.writeConcern });
    };
  }

  /** @type {(query: Query, image: object) => Promise<number | undefined>} on the server alone, if that can */
  async #copy({ filter, ...options }, image) {
    const { link, place, store } = this;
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
      await link.run(place.database, this.#aggregate([...stages, { $merge }], { ...options, writeConcern }));
      return Number(measured.count);
    } catch (/** @type {any} */ error) {
      if (isPassing(error) && !(error instanceof RefusedWrite)) throw error;
      if (Number(error.code) !== OTHER_COLLATION) throw unkeepable(error.message);
      return void store.reserve(-Number(measured.bytes));
    }
  }

  /**
   * @param {Query & { sort?: unknown, limit?: number }} query
   * @returns {AsyncGenerator<unknown[]>}
   */
  async *idsOf(query) {
    const find = { find: this.place.collection, ...defined(query), projection: { _id: 1 } };
    for await (const batch of this.link.batches(this.place.database, find)) {
      if (batch.some(({ _id }) => mayBeReordered(_id)))
        throw unkeepable('an `_id` has a numeric key, which JavaScript reorders');
      yield batch.map(({ _id }) => _id);
    }
  }

  /**
   * @param {Query} query
   * @param {Reach} reach
   * @returns {Promise<number>} how many documents match
   */
  async ofMatching(query, reach) {
    if (!this.link.inTransaction && !mentions(query.filter, ONLY_IN_FIND)) {
      const marks = Object.entries(marked({}, reach)).map(([name, $literal]) => [name, { $literal }]);
      const copied = await this.#copy(query, { ...Object.fromEntries(marks), ...contentOf(reach) });
      if (copied !== undefined) return copied;
    }
    let count = 0;
    for await (const ids of this.idsOf(query)) {
      await this.ofIds(ids, Array(ids.length).fill(reach));
      count += ids.length;
    }
    return count;
  }

  /**
   * @param {unknown[]} ids
   * @param {Reach[]} reaches one for each
   * @returns {AsyncGenerator<Found[]>}
   */
  async *#find(ids, reaches) {
    const united = unite(reaches);
    const found = { n: positionIn(ids), m: positionIn([...ids].reverse()), image: contentOf(united) };
    const stages = [{ $match: { _id: { $in: ids } } }, { $replaceWith: found }];
    for await (const batch of this.link.batches(this.place.database, this.#aggregate(stages), true)) {
      yield batch.map((one) => {
        const first = member(one, 'n').bytes.readInt32LE(0);
        if (!(first in ids)) throw unkeepable('the server did not tell which document it found');
        const isNamedOnce = first + member(one, 'm').bytes.readInt32LE(0) === ids.length - 1;
        // A whole document comes without the positions that a moved field needs.
        const reach = isNamedOnce && (united.paths || !reaches[first].moves) ? reaches[first] : united;
        return { id: ids[first], reach, raw: member(one, 'image').bytes };
      });
    }
  }

  /**
   * Makes the images now.
   * @param {Found[]} found
   * @returns {() => Promise<void>} stores them
   */
  make(found) {
    const write = this.store.nextWrite();
    const inserts = [{ documents: /** @type {object[]} */ ([]), bytes: 0 }];
    for (const { id, reach, raw } of found) {
      const size = raw.length + sizeOf(reach.paths) + sizeOf(reach.expected) + OVERHEAD;
      if (inserts[inserts.length - 1].bytes + size > MAX_INSERT_BYTES)
        inserts.push({ documents: [], bytes: 0 });
      const [last, image] = [inserts[inserts.length - 1], marked(this.#head(id, write), reach)];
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
   * Through this process, so that each can say what its own statement will leave.
   * @param {unknown[]} ids
   * @param {Reach[]} reaches one for each
   * @returns {Promise<number>} how many documents there are
   */
  async ofIds(ids, reaches) {
    let count = 0;
    for (let start = 0; start < ids.length; start += BATCH) {
      const part = this.#find(ids.slice(start, start + BATCH), reaches.slice(start, start + BATCH));
      for await (const found of part) {
        await this.make(found)();
        count += found.length;
      }
    }
    return count;
  }

  /**
   * Says that these did not exist. It counts only as a document's first image, so any that did needs one before.
   * @param {unknown[]} ids
   */
  async ofAbsent(ids) {
    for (let start = 0; start < ids.length; start += BATCH) {
      const part = ids.slice(start, start + BATCH);
      this.store.reserve(part.length * OVERHEAD);
      await this.#insert(part.map((id) => this.#head(id, this.store.nextWrite())));
    }
  }

  /** Says the same of every document that is there now. */
  ofAllAsAbsent() {
    return this.#copy({ filter: {}, collation: { locale: 'simple' } }, {});
  }
}

exports.Images = Images;
