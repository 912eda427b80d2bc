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

/**
 * @param {import('./backfill.js').Job} job
 * @param {unknown[]} ids
 */
async function commit({ client, read, writes, checkpoint }, ids) {
  const session = client.startSession();
  try {
    session.startTransaction(TRANSACTION);
    const documents = await read(ids, session);
    const planned = await writes.plan(documents);
    prefetched.planned.set(session, planned);
    await writes.send(planned, { ordered: true, session });
    const { state } = checkpoint;
    await checkpoint.save(
      { after: ids.slice(-1), read: state.read + documents.length, updated: state.updated + planned.length },
      session,
    );
    await session.commitTransaction();
  } finally {
    await session.endSession();
  }
}

/** @param {import('./backfill.js').Job} job */
exports.transactionWriter = async (job) => {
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
};
