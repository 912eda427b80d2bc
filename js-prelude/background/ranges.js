'use strict';
// Cuts a collection into ranges of `_id`. A comparison in a filter matches only one BSON type, so no range spans two.

const { exactIdOf } = require('../backfill/ids.js');
const { TYPE, member } = require('../bson/elements.js');

/**
 * The documents from `first` to `last`, both included. `isFinal` means that none is left after them.
 * @typedef {{ first: unknown, last: unknown, size: number, isFinal: boolean }} Range
 */

/** @type {number[]} */
const NUMBERS = [TYPE.double, TYPE.int, TYPE.long, TYPE.decimal];

class Ranges {
  /**
   * @param {any} collection a driver's `Collection`
   * @param {import('../bson/codec.js').Codec} codec
   */
  constructor(collection, codec) {
    this.collection = collection;
    this.codec = codec;
  }

  /**
   * Finds the last `_id` of a query along the index, with a `kind` that is equal for the values which a filter can compare.
   * @type {(filter: object, options: object) => Promise<{ id: unknown, kind: unknown } | undefined>}
   */
  async #find(filter, options) {
    const usual = { raw: true, hint: { _id: 1 }, sort: { _id: 1 }, projection: { _id: 1 }, limit: 1 };
    const found = (await this.collection.find(filter, { ...usual, ...options }).toArray()).at(-1);
    if (!found) return undefined;
    const element = member(found, '_id');
    /** @type {unknown} */
    let kind = element.type === TYPE.symbol ? TYPE.string : element.type;
    if (NUMBERS.includes(element.type))
      kind = String(this.codec.decode(element)) === 'NaN' ? 'NaN' : 'number';
    return { id: exactIdOf(found, this.codec), kind };
  }

  /** Returns the greatest `_id` in a list, which is empty if the collection is. */
  async end() {
    const greatest = await this.#find({}, { sort: { _id: -1 } });
    return greatest ? [greatest.id] : [];
  }

  /**
   * Returns the next range, of at most `size` documents. The bounds `min` and `max` follow the index across all types.
   * `max` excludes its own value, so `end` is a range of its own.
   * @param {unknown[]} after the last `_id` that is done, if any is
   * @param {unknown} end
   * @param {number} size
   * @returns {Promise<Range>}
   */
  async next(after, end, size) {
    const max = { _id: end };
    const start = await (after.length > 0
      ? this.#find({ _id: { $ne: after[0] } }, { min: { _id: after[0] }, max })
      : this.#find({}, { max }));
    if (!start) return { first: end, last: end, size: 1, isFinal: true };
    const first = start.id;
    // Unlike any other value, MinKey can be compared with all types.
    if (size === 1 || start.kind === TYPE.minKey) return { first, last: first, size: 1, isFinal: false };

    const rest = { min: { _id: first }, max };
    const full = await this.#find({}, { ...rest, skip: size - 1 });
    if (full && full.kind === start.kind) return { first, last: full.id, size, isFinal: false };

    // A clustered collection takes `min` and `max` only in ascending order.
    let last = full ?? (await this.#find({}, { ...rest, limit: size }));
    if (last?.kind !== start.kind) last = await this.#find({ _id: { $gte: first } }, { sort: { _id: -1 } });
    const range = { first, last: last ? last.id : first, isFinal: false };
    return { ...range, size: await this.collection.countDocuments(filterOf(range)) };
  }
}

/** @param {{ first: unknown, last: unknown }} range */
const filterOf = ({ first, last }) => ({ _id: { $gte: first, $lte: last } });

module.exports = { Ranges, filterOf };
