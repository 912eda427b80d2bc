'use strict';
// Receives every write of a background patch. This is the gateway's `background` stage. It has `updateMany` and
// `deleteMany` cut into ranges, and paces all other writes.

const { mayWrite, nameOf, writtenBy } = require('../adapter/commands.js');
const { addToCount, contentOf, hasWriteErrors } = require('../adapter/operation.js');
const { forgetEarlierCheckpoints } = require('../backfill/identity.js');
const { isCheckpointed } = require('../backfill/transaction.js');
const { writeInRanges } = require('./ranged-write.js');
const { matchingNothing, refusalOf, statementsOf } = require('./statements.js');

/** @typedef {import('../adapter/operation.js').Operation} Operation */

/**
 * @typedef {object} BackgroundContext what a background patch needs from the worker
 * @property {boolean} isIdempotent
 * @property {string} database the target's name
 * @property {any} client miri's `MongoClient`
 * @property {any} checkpoints the driver's `Collection` of checkpoints
 * @property {import('../backfill/identity.js').Step} step
 * @property {import('../bson/codec.js').Codec} codec
 * @property {import('./pace.js').BackgroundPace} pace
 * @property {<T>(work: () => Promise<T>) => Promise<T>} withCheckpoints lets `work` write checkpoints
 * @property {(error: unknown, note: string) => void} annotate
 * @property {(error: Error) => void} fail ends the step, even if the script catches the error
 */

class BackgroundStage {
  /** The end of the queue in which the writes go out one at a time. */
  #queue = Promise.resolve();
  #waiting = 0;
  #written = 0;

  /** @param {BackgroundContext} context */
  constructor(context) {
    this.context = context;
  }

  /** @param {Operation} operation */
  appliesTo({ command, options }) {
    const isCheckpoint = Object.values(command)[0] === this.context.checkpoints.collectionName;
    return mayWrite(command) && !isCheckpoint && !isCheckpointed(options.session);
  }

  /** @type {import('../adapter/gateway.js').Stage['handle']} */
  async handle(operation, forward) {
    const statements = statementsOf(operation);
    if (!operation.inTransaction && statements.some(({ multi }) => multi))
      return this.#inTurn(() => this.#cut(operation, statements, forward));

    const name = nameOf(operation.command);
    if (!this.context.isIdempotent && name !== 'createindexes') {
      this.#refuse(
        `this \`${name}\` command would be sent again after a stop, since only updateMany, deleteMany and ` +
          'miri.backfill go on from a checkpoint; if that does no harm, add `export const idempotent = true`',
      );
    }
    // To wait inside the script's own transaction would keep the application from its documents.
    if (operation.inTransaction) return forward(operation);
    return this.#inTurn(() => this.#pace(operation, forward));
  }

  /** @type {(reason: string) => never} */
  #refuse(reason) {
    const error = new Error(`in a background patch, ${reason}`);
    this.context.fail(error);
    throw error;
  }

  /** @type {<T>(work: () => Promise<T>) => Promise<T>} */
  #inTurn(work) {
    this.#waiting += 1;
    const done = this.#queue.then(work);
    const leave = () => void (this.#waiting -= 1);
    this.#queue = done.then(leave, leave);
    return done;
  }

  /** @type {(operation: Operation, statements: import('./statements.js').Statement[], forward: (operation: Operation) => Promise<any>) => Promise<any>} */
  async #cut(operation, statements, forward) {
    const refusal = await refusalOf(operation, statements);
    if (refusal) this.#refuse(refusal);
    // Each waiting write holds a connection, and the ranges need one more.
    if (this.#waiting >= (operation.client.options.maxPoolSize || Infinity))
      this.#refuse(
        'the writes need a free connection; await each of them, or raise `maxPoolSize` in the URI',
      );

    // The server checks the statements before anything is written, and its reply has the form that the driver expects.
    const reply = await forward(operation.with({ command: matchingNothing(operation.command, statements) }));
    if (hasWriteErrors(reply)) return reply;
    for (const statement of statements) {
      const { matched, modified } = await this.context.withCheckpoints(() =>
        writeInRanges(this.context, operation, statement),
      );
      addToCount(reply, matched);
      if (statement.u) addToCount(reply, modified, 'nModified');
    }
    return reply;
  }

  /** @type {import('../adapter/gateway.js').Stage['handle']} */
  async #pace(operation, forward) {
    const { pace, checkpoints, database, step, withCheckpoints } = this.context;
    /** @type {any} */
    let reply;
    await pace.batch(async () => {
      reply = await forward(operation);
      return { documents: Number(contentOf(reply).n ?? 1) };
    });
    const { n = 1, nModified = n } = contentOf(reply);
    pace.report('writes', (this.#written += Number(n)), 0);

    // What an earlier attempt has done to the collection after this write may now be needed again.
    for (const at of Number(nModified) > 0 ? writtenBy(operation.database, operation.command) : []) {
      const place = at.database === database ? at.collection : `${at.database}.${at.collection}`;
      await withCheckpoints(() => forgetEarlierCheckpoints(checkpoints, step, place));
    }
    return reply;
  }
}

exports.BackgroundStage = BackgroundStage;
