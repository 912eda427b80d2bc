'use strict';
// Writes a backfill's batch and its checkpoint in one transaction. If the application changes one of the
// documents meanwhile, the server aborts the transaction, and the batch is read again.

const { setTimeout: pause } = require('node:timers/promises');
const prefetched = require('../undo/prefetched.js');

const MAX_RETRIES = 100;
const TRANSACTION = { readConcern: { level: 'snapshot' }, writeConcern: { w: 'majority' } };
/** These are TransactionTooLarge, TransactionExceededLifetimeLimitSeconds and TransactionTooLargeForCache. */
const TOO_BIG = [257, 290, 388];

/** @param {any} error */
const isWorthRetrying = (error) =>
  ['TransientTransactionError', 'UnknownTransactionCommitResult'].some((label) =>
    error?.hasErrorLabel?.(label),
  ) || TOO_BIG.includes(error?.code);

/** @type {WeakSet<object>} */
const checkpointed = new WeakSet();

/**
 * Tells whether a session's writes commit together with a checkpoint.
 * @param {object | undefined} session
 */
const isCheckpointed = (session) => session !== undefined && checkpointed.has(session);

/**
 * Commits what `write` does together with the change that it returns for the checkpoint.
 * @param {any} client
 * @param {import('./checkpoint.js').Checkpoint} checkpoint
 * @param {(session: any) => Promise<Partial<import('./checkpoint.js').State>>} write
 * @returns {Promise<any>} the session, which has ended
 */
async function commitWithCheckpoint(client, checkpoint, write) {
  const session = client.startSession();
  checkpointed.add(session);
  try {
    session.startTransaction(TRANSACTION);
    await checkpoint.save(await write(session), session);
    await session.commitTransaction();
    return session;
  } finally {
    await session.endSession();
  }
}

/**
 * @param {import('./backfill.js').Job} job
 * @param {unknown[]} ids
 */
function commit({ client, read, writes, checkpoint }, ids) {
  return commitWithCheckpoint(client, checkpoint, async (session) => {
    const documents = await read(ids, session);
    const planned = await writes.plan(documents);
    prefetched.planned.set(session, planned);
    await writes.send(planned, { ordered: true, session });
    const { state } = checkpoint;
    return {
      after: ids.slice(-1),
      read: state.read + documents.length,
      updated: state.updated + planned.length,
    };
  });
}

/** @param {import('./backfill.js').Job} job */
async function transactionWriter(job) {
  // The size halves after a conflict, since a smaller batch meets fewer, and doubles after a success.
  let size = Infinity;
  return async (/** @type {unknown[]} */ ids) => {
    for (let done = 0, retries = 0; done < ids.length;) {
      const part = ids.slice(done, done + size);
      const { revision } = job.checkpoint.state;
      try {
        await commit(job, part);
        size *= 2;
      } catch (error) {
        if (!isWorthRetrying(error) || retries >= MAX_RETRIES) throw error;
        retries += 1;
        size = Math.ceil(part.length / 2);
        if (part.length === 1) await pause(Math.random() * 2 * retries);
        // If the reply to a commit was lost, only the stored checkpoint shows whether the commit took place.
        await job.checkpoint.load();
        if (job.checkpoint.state.revision === revision) continue;
      }
      done += part.length;
      retries = 0;
    }
  };
}

module.exports = { commitWithCheckpoint, isCheckpointed, isWorthRetrying, transactionWriter };
