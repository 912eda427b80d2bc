'use strict';
// Stores the progress of one backfill. Each save requires the revision that it follows, so two workers can
// never both advance the same backfill.

const { TYPE, member, members } = require('../bson/elements.js');

/**
 * @typedef {object} State
 * @property {number} revision
 * @property {unknown[]} after the last `_id` that was read, in a list because `null` is a valid `_id`
 * @property {number} read
 * @property {number} updated
 * @property {number} [total] documents to read, as last estimated
 * @property {boolean} finished
 * @property {string} [method] `updateMany` or `deleteMany`, for a write of a background patch
 * @property {number} [matched] how many documents such a write has matched; `read` counts all that it has passed
 * @property {unknown[]} [end] the last `_id` that such a write reaches
 * @property {[unknown, string][]} pending
 *   the `_id` and digest of each document that is being written without a transaction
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
    // A retry recognises the checkpoint by these fields. They are overwritten, since an edited script may
    // have adopted it.
    const traits = { stem, update, filter, dates, equals, clock };
    // Loading starts with a write, so that it waits for any transaction that still holds the checkpoint.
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
    if (this.state.end) this.state.end = exact(member(bytes, 'end').bytes);
  }

  /**
   * @param {Partial<State>} change
   * @param {any} [session] of a transaction; if that fails, call `load` to get the stored state back
   */
  async save(change, session) {
    const state = { ...this.state, ...change, revision: this.state.revision + 1 };
    const current = { _id: this.identity._id, 'state.revision': this.state.revision };
    const { matchedCount } = await this.collection.updateOne(current, { $set: { state } }, { session });
    if (matchedCount !== 1) throw new Error('another run has taken over this checkpoint');
    this.state = state;
  }
}

exports.Checkpoint = Checkpoint;
