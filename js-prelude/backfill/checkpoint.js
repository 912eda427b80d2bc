'use strict';
// How far one backfill has come. Every save names the revision that it follows, so two workers can
// never both advance the same backfill.

/**
 * @typedef {object} State
 * @property {number} revision
 * @property {unknown[]} after the last `_id` taken, as a list of one, since `null` is an `_id` too
 * @property {number} read
 * @property {number} updated
 * @property {boolean} finished
 * @property {[unknown, string][]} pending without transactions: the `_id`s being written, with their digests
 */

class Checkpoint {
  /** @type {State} */
  state = { revision: 0, after: [], read: 0, updated: 0, finished: false, pending: [] };

  /**
   * @param {any} collection
   * @param {import('./identity.js').Identity} identity
   */
  constructor(collection, identity) {
    this.collection = collection;
    this.identity = identity;
  }

  async load() {
    const { _id, ...identity } = this.identity;
    // A write, so that it waits for any transaction that still holds the checkpoint.
    const change = { $setOnInsert: { ...identity, state: this.state }, $currentDate: { loadedAt: true } };
    await this.collection.updateOne({ _id }, change, { upsert: true });
    this.state = (await this.collection.findOne({ _id }, { promoteLongs: false })).state;
  }

  /**
   * @param {Partial<State>} change
   * @param {any} [session] after a transaction fails, `load` brings the state back
   */
  async save(change, session) {
    const state = { ...this.state, ...change, revision: this.state.revision + 1 };
    const current = { _id: this.identity._id, 'state.revision': this.state.revision };
    const { matchedCount } = await this.collection.updateOne(current, { $set: { state } }, { session });
    if (matchedCount !== 1) throw new Error('miri.backfill: another run has taken over this backfill');
    this.state = state;
  }
}

exports.Checkpoint = Checkpoint;
