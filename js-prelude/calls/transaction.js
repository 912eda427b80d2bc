'use strict';
// Runs one call of a script in a transaction, together with the change to the patch's record.

const { performance } = require('node:perf_hooks');
const { setTimeout: pause } = require('node:timers/promises');
const { DESCRIPTIONS, mayWrite, nameOf } = require('../adapter/commands.js');
const { pinSession } = require('../adapter/driver.js');
const { contentOf, hasWriteErrors } = require('../adapter/operation.js');

const RETRY_MS = 60_000;
const NO_SUCH_TRANSACTION = 251;
/**
 * The last three are TransactionTooLarge, TransactionExceededLifetimeLimitSeconds and
 * TransactionTooLargeForCache.
 */
const TOO_BIG = [NO_SUCH_TRANSACTION, 257, 290, 388];
const NOT_IN_A_TRANSACTION = [263, 50851];
/**
 * The server aborts a transaction that runs too long with the same error as in an election, so one retry is
 * allowed.
 */
const MAX_ENDED_BY_SERVER = 2;
const COMMIT_CONCERN = { w: 'majority' };
const TYPED = { promoteValues: false, promoteLongs: false };

/** @typedef {{ run: string, journal: string, records: string }} TransactionNames */
/** @typedef {Awaited<ReturnType<import('./activity.js').Activity['run']>>} RunResult */

/** @type {(error: any, label: string) => boolean} */
const hasLabel = (error, label) => Boolean(error?.hasErrorLabel?.(label));

/** @param {any} concern */
const describeConcern = (concern) =>
  String([concern?.w, concern?.j ?? concern?.journal, concern?.wtimeoutMS ?? concern?.wtimeout]);

/**
 * This gateway stage keeps a script's commands in its transaction, and records the first error from the
 * server.
 */
class TransactionStage {
  /** @type {any} */
  firstError;

  /** @param {(error: Error) => void} fail ends the step, even if the script catches the error */
  constructor(fail) {
    this.fail = fail;
  }

  /** @param {import('../adapter/operation.js').Operation} operation */
  appliesTo(operation) {
    return operation.inTransaction || mayWrite(operation.command);
  }

  /** @type {import('../adapter/gateway.js').Stage['handle']} */
  async handle(operation, forward) {
    const { writeConcern, ...command } = operation.command;
    if (DESCRIPTIONS.has(nameOf(command))) {
      // No transaction accepts this command, so it runs outside. A `getMore` would run inside, so one batch
      // must hold everything.
      const whole = command.cursor ? { ...command, cursor: { batchSize: 1e6 } } : command;
      return forward(
        operation.with({ command: whole, options: { ...operation.options, session: undefined } }),
      );
    }
    const writes = mayWrite(command);
    // The driver does not know of the transaction, so it adds the client's write concern. That one is not the
    // script's own.
    const stated = writeConcern ?? operation.options.writeConcern;
    const hasOwnConcern =
      stated &&
      ![operation.client?.writeConcern, COMMIT_CONCERN]
        .map(describeConcern)
        .includes(describeConcern(stated));
    if (writes && (!operation.inTransaction || hasOwnConcern)) {
      const error = new Error(
        'with `transaction = true`, a script cannot write on another connection, or with concerns of its own',
      );
      this.fail(error);
      throw error;
    }
    try {
      const reply = await forward(writes ? operation.with({ command }) : operation);
      const [refusal] = (writes && hasWriteErrors(reply) && contentOf(reply).writeErrors) || [];
      if (refusal)
        this.firstError ??= Object.assign(new Error(refusal.errmsg), {
          name: 'MongoServerError',
          code: Number(refusal.code),
        });
      return reply;
    } catch (/** @type {any} */ error) {
      // The driver retries a command with this label, and the transaction goes on.
      if (!hasLabel(error, 'RetryableError')) this.firstError ??= error;
      throw error;
    }
  }
}

/**
 * Makes the change to the records that the step's journal entry describes. It also writes to that entry, so
 * that a run which takes over has to wait until this transaction ends.
 * @param {any} db
 * @param {TransactionNames} names
 */
async function changeRecord(db, { run, journal, records }) {
  const entries = db.collection(journal);
  const own = {
    run,
    open: true,
    outcome: 'started',
    transaction: { $exists: true },
    unchecked: { $ne: true },
  };
  const entry = await entries.findOne(own, { ...TYPED, sort: { startedAt: -1, _id: -1 } });
  if (!entry) throw new Error('another run has taken over this step');
  await entries.updateOne({ _id: entry._id }, { $set: { 'transaction.committed': true } });
  const { stores, deletes } = entry.transaction;
  if (stores) await db.collection(records).replaceOne({ _id: stores._id }, stores, { upsert: true });
  if (deletes.length > 0) await db.collection(records).deleteMany({ _id: { $in: deletes } });
}

/** @param {any} session */
async function commit(session) {
  for (const started = performance.now(); ; await pause(100)) {
    try {
      return await session.commitTransaction();
    } catch (error) {
      if (!hasLabel(error, 'UnknownTransactionCommitResult') || performance.now() - started > RETRY_MS)
        throw error;
    }
  }
}

/**
 * Returns advice for the first error that the server gave in the transaction.
 * @param {any} cause
 */
function adviceOn(cause) {
  const code = Number(cause?.code);
  if (TOO_BIG.includes(code))
    return "the transaction passed the server's limit on its time (transactionLifetimeLimitSeconds) or size; remove `transaction`, and use miri.backfill";
  if (NOT_IN_A_TRANSACTION.includes(code))
    return 'the server allows that in no transaction; give it a patch of its own';
  return undefined;
}

/**
 * Runs `attempt` in a transaction and commits it, with retries after transient errors.
 * @param {object} call
 * @param {any} call.client
 * @param {string} call.database
 * @param {TransactionNames} call.names
 * @param {import('./activity.js').Activity} call.activity
 * @param {(isRetry: boolean) => Promise<RunResult>} call.attempt
 * @returns {Promise<RunResult>}
 */
exports.inTransaction = async ({ client, database, names, activity, attempt }) => {
  for (let [tries, endedByServer, started] = [0, 0, performance.now()]; ; tries += 1) {
    const session = client.startSession();
    session.startTransaction({ readConcern: { level: 'local' }, writeConcern: COMMIT_CONCERN });
    const unpin = pinSession(client, session);
    const stage = (activity.gateway.stages.transaction = new TransactionStage(activity.fail));
    let ran = await activity.run(() =>
      activity.gateway.runInternal(() => changeRecord(client.db(database), names)),
    );
    if (ran.errors.length === 0) ran = await attempt(tries > 0);
    // An error that the script caught may have aborted the transaction, and only the commit reveals that.
    if (ran.errors.length === 0) await commit(session).catch((error) => ran.errors.push(error));
    activity.gateway.stages.transaction = undefined;
    const cause = stage.firstError;
    await unpin().catch(() => {});
    if (ran.errors.length === 0) return ran;

    endedByServer += Number(Number(cause?.code) === NO_SUCH_TRANSACTION);
    const isTransient = [cause, ran.errors[0]].some((error) => hasLabel(error, 'TransientTransactionError'));
    const wasCaught =
      cause &&
      !hasLabel(cause, 'TransientTransactionError') &&
      Number(Object(ran.errors[0]).code) === NO_SUCH_TRANSACTION;
    if (wasCaught)
      return { ...ran, errors: [cause], note: 'the script caught this error, but it ends the transaction' };
    if (!isTransient || endedByServer >= MAX_ENDED_BY_SERVER || performance.now() - started > RETRY_MS)
      return { ...ran, note: adviceOn(cause) ?? ran.note };
    await pause(Math.random() * Math.min(500, 5 * 2 ** tries));
  }
};
