'use strict';
// How far one backfill has come. Every save names the revision that it follows, so two workers can
// never both advance the same backfill.

const { TYPE, member, members } = require('../bson/elements.js');

/**
 * @typedef {object} State
 * @property {number} revision
 * @property {unknown[]} after the last `_id` taken, as a list of one, since `null` is an `_id` too
 * @property {number} read
 * @property {number} updated
 * @property {number} [total] documents to read, as last estimated
 * @property {boolean} finished
 * @property {[unknown, string][]} pending without transactions: the `_id`s being written, with their digests
 */

class Checkpoint {
  /** @type {State} */
  state = { revision: 0, after: [], read: 0, updated: 0, finished: false, pending: [] };

  /**
   * @param {any} collection
   * @param {import('./identity.js').Identity} identity
   * @param {import('../bson/codec.js').Codec} codec
   */
  constructor(collection, identity, codec) {
    this.codec = codec;
    this.collection = collection;
    this.identity = identity;
  }

  async load() {
    const { _id, stem, update, filter, dates, equals, clock, ...identity } = this.identity;
    // What a retry knows it by. After a mended script has taken it, that is the new code.
    const traits = { stem, update, filter, dates, equals, clock };
    // A write, so that it waits for any transaction that still holds the checkpoint.
    const change = {
      $setOnInsert: { ...identity, state: this.state },
      $set: traits,
      $unset: { mended: 1 },
      $currentDate: { loadedAt: true },
    };
    await this.collection.updateOne({ _id }, change, { upsert: true });
    const { codec } = this;
    const { bytes } = member(await this.collection.findOne({ _id }, { raw: true }), 'state');
    /** @type {(list: Buffer) => import('../bson/elements.js').Element[]} */
    const items = (list) => [...new Map(members(list)).values()];
    const exact = (/** @type {Buffer} */ list) => items(list).map((item) => codec.exact(item));
    this.state = {
      ...codec.decode({ type: TYPE.document, bytes }),
      after: exact(member(bytes, 'after').bytes),
      pending: items(member(bytes, 'pending').bytes).map((entry) => exact(entry.bytes)),
    };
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
