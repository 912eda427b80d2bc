'use strict';
// How far one backfill has come. Every save names the revision that it follows, so two workers can
// never both advance the same backfill.

const crypto = require('node:crypto');
const { types } = require('node:util');

/**
 * @typedef {object} State
 * @property {number} revision
 * @property {unknown[]} after the last `_id` taken, as a list of one, since `null` is an `_id` too
 * @property {number} read
 * @property {number} updated
 * @property {boolean} finished
 * @property {[unknown, string][]} pending without transactions: the `_id`s being written, with their digests
 */

/**
 * Tells the backfills of one step apart, since a retry may skip some or loop over other values. It is
 * blind to formatting, and to dates, which a filter often takes from the clock.
 * @param {{ filter: object, update: Function }} backfill
 */
function fingerprint({ filter, update }) {
  /** @type {(this: any, key: string, value: unknown) => unknown} */
  function stable(key, value) {
    if (types.isDate(this[key])) return 'date';
    return types.isRegExp(value) || typeof value === 'bigint' ? String(value) : value;
  }
  const words = String(update).match(/[\p{L}\p{N}]+/gu);
  return crypto
    .createHash('sha256')
    .update(JSON.stringify([filter, words], stable))
    .digest('hex')
    .slice(0, 16);
}

class Checkpoint {
  /** @type {State} */
  state = { revision: 0, after: [], read: 0, updated: 0, finished: false, pending: [] };

  /**
   * @param {any} collection
   * @param {{ resume: string, place: string, key: string }} identity
   */
  constructor(collection, identity) {
    this.collection = collection;
    this.identity = identity;
  }

  /**
   * @param {any} collection
   * @param {import('./backfill.js').Step} step
   * @param {{ place: string, filter: object, update: Function }} backfill
   */
  static async open(collection, { resume, backfills }, backfill) {
    const { place } = backfill;
    const stem = `${resume}/${place}/${fingerprint(backfill)}/`;
    const key = stem + backfills.filter((earlier) => earlier.startsWith(stem)).length;
    backfills.push(key);
    const abandoned = {
      resume,
      place,
      _id: { $nin: [...backfills] },
      'state.finished': false,
      'state.revision': { $gt: 0 },
    };
    if (!(await collection.findOne({ _id: key })) && (await collection.findOne(abandoned))) {
      throw new Error(
        `miri.backfill: the last attempt left a backfill of ${place} with another filter half done, so this one ` +
          'might update documents twice; an edited up() starts afresh',
      );
    }
    const checkpoint = new Checkpoint(collection, { resume, place, key });
    await checkpoint.load();
    return checkpoint;
  }

  async load() {
    const { key, resume, place } = this.identity;
    // A write, so that it waits for any transaction that still holds the checkpoint.
    const change = { $setOnInsert: { resume, place, state: this.state }, $currentDate: { loadedAt: true } };
    await this.collection.updateOne({ _id: key }, change, { upsert: true });
    this.state = (await this.collection.findOne({ _id: key }, { promoteLongs: false })).state;
  }

  /**
   * @param {Partial<State>} change
   * @param {any} [session] after a transaction fails, `load` brings the state back
   */
  async save(change, session) {
    const state = { ...this.state, ...change, revision: this.state.revision + 1 };
    const current = { _id: this.identity.key, 'state.revision': this.state.revision };
    const { matchedCount } = await this.collection.updateOne(current, { $set: { state } }, { session });
    if (matchedCount !== 1) throw new Error('miri.backfill: another run has taken over this backfill');
    this.state = state;
  }
}

exports.Checkpoint = Checkpoint;
