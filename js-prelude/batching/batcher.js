'use strict';
// Sends a script's consecutive single writes as ordered bulk writes. miri has checked in the code that the
// script sees neither their results nor their errors. This is also the gateway's `batch` stage, which makes
// every other command wait for them.

const { performance } = require('node:perf_hooks');
const { clearTimeout, setTimeout } = require('node:timers');
const { setImmediate: nextTurn } = require('node:timers/promises');
const { RETRYABLE_CODES, mayWrite, nameOf } = require('../adapter/commands.js');
const { clientOf, divertSingleWrites } = require('../adapter/driver.js');
const { divertOutput } = require('./output.js');
const { asOperation, copyOf, namesItsDocument } = require('./writes.js');

const MAX_WRITES = 1000;
const MAX_BYTES = 8 << 20;
const MAX_WAIT_MS = 50;
/** A loop over buffered documents never returns to the event loop by itself, and so would hold up the sending. */
const TURN_MS = 5;
/** With these codes, a write was stopped or a router does not know its outcome, so it must not be sent again. */
const UNCERTAIN_CODES = new Set([...RETRYABLE_CODES, 50, 64, 83, 133, 11601]);
const ENDS_WORK = new Set(['killcursors', 'aborttransaction']);
/** mongosh reads these fields to build a result, which the script drops. */
const UNSEEN_RESULT = {
  acknowledged: true,
  matchedCount: 0,
  modifiedCount: 0,
  upsertedCount: 0,
  deletedCount: 0,
};

/**
 * @typedef {object} Waiting a write that has not been confirmed
 * @property {import('./writes.js').Write} write
 * @property {any} collection
 * @property {Function} send the driver's own method
 * @property {string} kind is equal for writes that can share a command
 * @property {import('../calls/call-sites.js').Site[]} sites
 * @property {import('./output.js').Printing[]} printed what the script printed after it
 */

class WriteBatcher {
  /** @type {Waiting[]} */
  #queue = [];
  #queuedBytes = 0;
  /** @type {Waiting | undefined} */
  #newest;
  /**
   * The batch that is on its way.
   * @type {Promise<void> | undefined}
   */
  #sending;
  /** @type {NodeJS.Timeout | undefined} */
  #timer;
  /** @type {{ error: unknown } | undefined} */
  #failure;
  #lastTurn = 0;
  #heldCommands = 0;
  #isOpen = true;
  /** What the script's commands get once a write has failed. Without batching, they would never have been sent. */
  refusal = new Error('an earlier write has failed');

  /**
   * @param {object} setting
   * @param {any} setting.client the script's `MongoClient`
   * @param {string[]} setting.methods the methods whose calls may wait
   * @param {boolean} setting.keepsImages
   *   if so, a write waits only if it names its document, since all that its filter matches would need images
   * @param {() => boolean} setting.isInBackfill
   * @param {import('../calls/activity.js').Activity} setting.activity
   */
  constructor(setting) {
    const { client, activity } = (this.setting = setting);
    // The gateway knows the batches by this session.
    this.session = client.startSession({ causalConsistency: false });
    this.sampleId = client.options.pkFactory.createPk();
    activity.gateway.stages.batch = this;
    activity.sites.ofWrite = [];
    activity.timers.onStart = () => this.#sendNext();
    this.restore = [
      divertSingleWrites(client, (...call) => this.#write(...call)),
      divertOutput((printing) => this.#print(printing)),
      this.#sendBeforeClosing(client),
    ];
  }

  /**
   * A script may close its client, and mongosh does so whenever a concern or the user changes.
   * @type {(client: any) => () => void} returns a function that ends this
   */
  #sendBeforeClosing(client) {
    const { close } = client;
    client.close = async (/** @type {unknown[]} */ ...args) => {
      this.#isOpen = false;
      await this.#flush();
      return close.apply(client, args);
    };
    return () => delete client.close;
  }

  /**
   * Runs the script's function. The failure of a write replaces any error that the script ran into later.
   * @param {() => Promise<unknown>} work
   */
  async run(work) {
    try {
      return await work();
    } finally {
      this.#isOpen = false;
      await this.#flush();
    }
  }

  async close() {
    const { activity } = this.setting;
    this.#isOpen = false;
    await this.#flush().catch(() => {});
    activity.gateway.stages.batch = activity.sites.ofWrite = activity.timers.onStart = undefined;
    for (const restore of this.restore) restore();
    await this.session.endSession();
  }

  /** @type {(collection: any, method: string, args: any[], send: Function) => unknown} */
  #write(collection, method, args, send) {
    const { activity, client, isInBackfill, keepsImages, methods } = this.setting;
    const sites = activity.sites.takeOfWrite();
    const mayWait =
      this.#isOpen && methods.includes(method) && clientOf(collection) === client && !isInBackfill();
    const write = mayWait ? copyOf(method, args, this.sampleId) : undefined;
    const concern = /** @type {any} */ (write?.shared.writeConcern) ?? collection.writeConcern;
    const lacksImage = write && keepsImages && !namesItsDocument(write);
    if (!write || lacksImage || Number(concern?.w) === 0 || this.#failure || !this.#giveId(write, args[0]))
      return send.apply(collection, args);

    const command = method === 'replaceOne' ? 'updateOne' : method;
    const kind = JSON.stringify([
      collection.namespace,
      command,
      write.shared,
      concern,
      collection.bsonOptions,
    ]);
    this.#queue.push((this.#newest = { write, collection, send, kind, sites, printed: [] }));
    this.#queuedBytes += write.bytes;
    this.#timer ??= setTimeout(() => this.#sendNext(), MAX_WAIT_MS);
    return this.#makeRoom().then(() => UNSEEN_RESULT);
  }

  /**
   * The driver adds a missing `_id` to the caller's own object, where the script may read it.
   * @type {(write: import('./writes.js').Write, document: any) => boolean} returns false if that is not possible
   */
  #giveId({ method, documents }, document) {
    if (method !== 'insertOne' || (document._id !== undefined && document._id !== null)) return true;
    const { forceServerObjectId, pkFactory } = this.setting.client.options;
    if (forceServerObjectId || !Reflect.set(document, '_id', pkFactory.createPk())) return false;
    /** @type {any} */ (documents[0])._id = document._id;
    return true;
  }

  async #makeRoom() {
    while (!this.#failure && (this.#queue.length >= MAX_WRITES || this.#queuedBytes >= MAX_BYTES)) {
      if (this.#sending) await this.#sending;
      this.#sendNext();
    }
    if (performance.now() - this.#lastTurn > TURN_MS) {
      await nextTurn();
      this.#lastTurn = performance.now();
    }
    if (this.#failure) throw this.#failure.error;
  }

  /** @param {import('./output.js').Printing} printing */
  #print(printing) {
    if (this.#newest) this.#newest.printed.push(printing);
    else printing();
  }

  /** Starts sending the oldest writes that can share a command, unless a batch is on its way. */
  #sendNext() {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#sending || this.#failure || this.#queue.length === 0) return;
    let length = 1;
    while (this.#queue[length]?.kind === this.#queue[0].kind) length += 1;
    const batch = this.#queue.splice(0, length);
    for (const { write } of batch) this.#queuedBytes -= write.bytes;
    this.#sending = this.#send(batch).then(() => {
      this.#sending = undefined;
      this.#sendNext();
    });
  }

  /** @param {Waiting[]} batch */
  async #send(batch) {
    let confirmed = 0;
    const confirm = (/** @type {number} */ count) => {
      for (const end = confirmed + count; confirmed < end; confirmed += 1) {
        for (const printing of batch[confirmed].printed) printing();
        if (this.#newest === batch[confirmed]) this.#newest = undefined;
      }
    };
    try {
      while (confirmed < batch.length) {
        if (batch.length - confirmed > 1) confirm(await this.#sendTogether(batch.slice(confirmed)));
        if (confirmed === batch.length) break;
        // A refused write has changed nothing. Sent by itself, it gets the very error that the script would have.
        const { collection, send, write } = batch[confirmed];
        await send.call(collection, ...write.documents, {
          ...write.own,
          ...write.shared,
          session: this.session,
        });
        confirm(1);
      }
    } catch (error) {
      this.#failure = { error };
      this.setting.activity.sites.blame(error, batch[confirmed].sites);
    }
  }

  /**
   * Returns how many writes were made before the server refused one.
   * @param {Waiting[]} batch
   */
  async #sendTogether(batch) {
    const [{ collection, write }] = batch;
    const operations = [];
    for (const waiting of batch) operations.push(asOperation(waiting.write));
    try {
      await collection.bulkWrite(operations, { ...write.shared, ordered: true, session: this.session });
      return batch.length;
    } catch (/** @type {any} */ error) {
      const [refused] = [error.writeErrors ?? []].flat();
      if (!refused || UNCERTAIN_CODES.has(Number(refused.code)) || error.result?.getWriteConcernError?.())
        throw error;
      return Number(refused.index);
    }
  }

  async #flush() {
    for (this.#sendNext(); this.#sending;) await this.#sending;
    if (this.#failure) throw this.#failure.error;
  }

  /**
   * The commands that open and watch a connection have no session, and a batch may need them.
   * @param {import('../adapter/operation.js').Operation} operation
   */
  appliesTo({ command, options: { session } }) {
    const isOfScript = session ? session !== this.session : mayWrite(command);
    return Boolean(this.#newest) && isOfScript && !ENDS_WORK.has(nameOf(command));
  }

  /** @type {import('../adapter/gateway.js').Stage['handle']} */
  async handle(operation, forward) {
    this.#heldCommands += 1;
    try {
      if (this.#heldCommands === this.setting.client.options.maxPoolSize) {
        const error = new Error(
          'the script has taken every connection, and its batched writes need one; set "batchWrites": false',
        );
        this.setting.activity.fail(error);
        throw error;
      }
      // The driver would take the write's own error for one of this command, and might retry.
      await this.#flush().catch(() => Promise.reject(this.refusal));
    } finally {
      this.#heldCommands -= 1;
    }
    return forward(operation);
  }
}

exports.WriteBatcher = WriteBatcher;
