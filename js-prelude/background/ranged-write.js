'use strict';
// Carries out one `updateMany` or `deleteMany`, range by range. Each range commits together with its checkpoint, so
// no document is changed twice, whatever stops the run.

const { setTimeout: pause } = require('node:timers/promises');
const { RETRYABLE_CODES } = require('../adapter/commands.js');
const { Checkpoint } = require('../backfill/checkpoint.js');
const { identify } = require('../backfill/identity.js');
const { atDocument, exactIdOf } = require('../backfill/ids.js');
const { commitWithCheckpoint, isWorthRetrying } = require('../backfill/transaction.js');
const { readBackIn } = require('../undo/read-back.js');
const { Ranges, filterOf } = require('./ranges.js');
const { outlineOf } = require('./statements.js');

/** @typedef {import('./ranges.js').Range} Range */

/** A statement whose matches are this few, and are found this quickly, needs no walk along the whole collection. */
const FEW_MATCHES = 500;
const QUICK_MS = 100;

/** A range that takes this long is given up, and tried again at a smaller size. */
const MAX_RANGE_MS = 2000;
const MAX_TIME_EXPIRED = 50;

/** How long the run tries to get past conflicts, elections and lost connections. */
const PATIENCE_MS = 120_000;

/** @param {any} error */
const isPassing = (error) =>
  isWorthRetrying(error) ||
  RETRYABLE_CODES.has(error?.code) ||
  error?.code === MAX_TIME_EXPIRED ||
  /^Mongo(Network|ServerSelection|PoolCleared)/.test(error?.name);

class RangedWrite {
  /**
   * @param {import('./stage.js').BackgroundContext} context
   * @param {any} collection a driver's `Collection`
   * @param {import('./statements.js').Statement} statement
   * @param {object} options those that the statement's command has for the driver
   * @param {Checkpoint} checkpoint
   */
  constructor(context, collection, statement, options, checkpoint) {
    this.context = context;
    this.collection = collection;
    this.statement = statement;
    this.options = options;
    this.checkpoint = checkpoint;
    this.ranges = new Ranges(collection, context.codec);
  }

  async run() {
    const { checkpoint, context } = this;
    if (checkpoint.state.finished) return;
    if (!checkpoint.state.end) await this.#patiently(() => this.#begin());
    const report = () => {
      const { method, read, total = 0 } = checkpoint.state;
      context.pace.report(`${method} on ${this.collection.collectionName}`, read, total);
    };

    if (checkpoint.state.after.length === 0 && (await this.#hasFewMatches())) await this.#writeFewMatches();
    while (!checkpoint.state.finished) {
      report();
      const { after, end = [] } = checkpoint.state;
      await this.#writeNext(() => this.ranges.next(after, end[0], context.pace.size));
    }
    report();
  }

  /** Fixes where the walk ends, so that it ends although the application goes on inserting. */
  async #begin() {
    const [end, total] = [await this.ranges.end(), await this.collection.estimatedDocumentCount()];
    const method = this.statement.u ? 'updateMany' : 'deleteMany';
    await this.checkpoint.save({ method, end, total, matched: 0, finished: end.length === 0 });
  }

  /** @type {(options: object) => Promise<Buffer[]>} */
  #findMatches(options) {
    const ids = { ...this.options, raw: true, projection: { _id: 1 }, limit: FEW_MATCHES + 1 };
    return this.collection.find(this.statement.q, { ...ids, ...options }).toArray();
  }

  async #hasFewMatches() {
    const found = await this.#findMatches({ maxTimeMS: QUICK_MS }).catch(() => undefined);
    return found !== undefined && found.length <= Math.min(FEW_MATCHES, await this.context.pace.mostAtOnce());
  }

  /** Writes all matches at once. If that fails, it writes them one by one, which gets past conflicts and finds a fault. */
  async #writeFewMatches() {
    const { checkpoint, context } = this;
    if (checkpoint.state.finished) return;
    try {
      return await context.pace.batch(() => this.#commit(undefined));
    } catch {
      await this.#patiently(() => checkpoint.load());
    }
    if (checkpoint.state.finished) return;

    // A checkpoint must not lie beyond the end of the walk, which takes over if this run stops.
    const found = await this.#findMatches({ sort: { _id: 1 } }).catch(() => []);
    await this.#patiently(() => this.#begin());
    for (const [position, document] of found.length > FEW_MATCHES ? [] : found.entries()) {
      const [id, { revision }] = [exactIdOf(document, context.codec), checkpoint.state];
      const range = { first: id, last: id, size: 1, isFinal: position === found.length - 1 };
      while (checkpoint.state.revision === revision) await this.#writeNext(async () => range);
    }
  }

  /** When the present series of failures began. */
  #failingSince = Infinity;

  /**
   * Makes one attempt at the next range. After a failure the ranges shrink, until the conflict is gone, or until one
   * document is left to blame.
   * @param {() => Promise<Range>} choose
   */
  async #writeNext(choose) {
    const { pace, annotate } = this.context;
    /** @type {Range | undefined} */
    let range;
    try {
      await pace.batch(async () => this.#commit((range = await choose())));
      this.#failingSince = Infinity;
    } catch (/** @type {any} */ error) {
      const isAlone = range !== undefined && range.size <= 1;
      this.#failingSince = Math.min(this.#failingSince, performance.now());
      const mayPass = isPassing(error) && performance.now() - this.#failingSince < PATIENCE_MS;
      if (!mayPass && (!range || isAlone || error?.name !== 'MongoServerError')) {
        if (range && isAlone) annotate(error, atDocument(this.collection, range.first));
        throw error;
      }
      pace.shrinkBelow(range?.size ?? pace.size);
      if (!range || isAlone) await pause(Math.random() * 50);
      // If the reply to a commit was lost, only the stored checkpoint shows whether the commit took place.
      await this.#patiently(() => this.checkpoint.load());
    }
  }

  /** @param {() => Promise<void>} work */
  async #patiently(work) {
    for (const started = performance.now(); ; await pause(200)) {
      try {
        return await work();
      } catch (error) {
        if (!isPassing(error) || performance.now() - started > PATIENCE_MS) throw error;
      }
    }
  }

  /**
   * @param {Range | undefined} range undefined for the whole collection
   * @returns {Promise<import('./pace.js').Batch>}
   */
  async #commit(range) {
    const { checkpoint, collection, context, statement } = this;
    const filter = range ? { $and: [statement.q, filterOf(range)] } : statement.q;
    // A range of one document cannot shrink, so it may take as long as it needs.
    const limits = range && range.size <= 1 ? {} : { maxTimeMS: MAX_RANGE_MS };
    const options = { ...this.options, ...limits, ...(range ? { hint: { _id: 1 } } : {}) };
    const { arrayFilters } = statement;

    /** @type {import('./pace.js').Batch} */
    const batch = { documents: 0, scanned: range?.size };
    const ended = await commitWithCheckpoint(context.client, checkpoint, async (session) => {
      readBackIn(session, context.codec);
      const result = await (statement.u
        ? collection.updateMany(filter, statement.u, { ...options, arrayFilters, session })
        : collection.deleteMany(filter, { ...options, session }));
      batch.documents = result.matchedCount ?? result.deletedCount;
      batch.clockBeforeCommit = clockOf(session);
      const { read, updated, matched = 0, total = 0 } = checkpoint.state;
      return {
        after: range ? [range.last] : [],
        finished: range?.isFinal ?? true,
        read: range ? read + range.size : total,
        matched: matched + batch.documents,
        updated: updated + (result.modifiedCount ?? result.deletedCount),
      };
    });
    return { ...batch, clockAfterCommit: clockOf(ended) };
  }
}

/**
 * Returns the cluster time as a session last heard it. Every write of any client advances it.
 * @param {any} session
 */
const clockOf = (session) => String(session.clusterTime?.clusterTime?.toBigInt?.() ?? '');

/**
 * @param {import('./stage.js').BackgroundContext} context
 * @param {import('../adapter/operation.js').Operation} operation
 * @param {import('./statements.js').Statement} statement
 * @returns {Promise<{ matched: number, modified: number }>} the sums over all ranges, those of earlier attempts too
 */
exports.writeInRanges = async (context, operation, statement) => {
  const { client, checkpoints, step, codec, isIdempotent } = context;
  const collection = client.db(operation.database).collection(String(Object.values(operation.command)[0]));
  const place = operation.database === context.database ? collection.collectionName : collection.namespace;
  const update = JSON.stringify(statement.u ? outlineOf(statement.u) : 'delete');
  const identity = await identify(checkpoints, step, { place, filter: statement.q, update, isIdempotent });
  const checkpoint = new Checkpoint(checkpoints, identity, codec);
  await checkpoint.load();

  const { let: variables, bypassDocumentValidation, comment } = operation.command;
  const { ignoreUndefined, serializeFunctions } = operation.options;
  const given = { let: variables, bypassDocumentValidation, comment, ignoreUndefined, serializeFunctions };
  const stated = Object.entries({ ...given, collation: statement.collation });
  const options = Object.fromEntries(stated.filter(([, value]) => value !== undefined));
  await new RangedWrite(context, collection, statement, options, checkpoint).run();
  return { matched: checkpoint.state.matched ?? 0, modified: checkpoint.state.updated };
};
