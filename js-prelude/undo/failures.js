'use strict';
// What becomes of an error in one of miri's own commands, which the script must not be able to tell from its own.

const { RETRYABLE_CODES } = require('../adapter/commands.js');

/** Interrupted, MaxTimeMSExpired and Unauthorized, which another query would meet as well. */
const NOT_OF_THE_QUERY = [11601, 50, 13];

/**
 * Whether the connection, an election or a transaction's conflict is the cause. The script's write would have met it too.
 * @param {any} error
 */
const isPassing = (error) =>
  /^Mongo\w*(Network|Pool)/.test(error?.name) ||
  RETRYABLE_CODES.has(Number(error?.code)) ||
  error?.errorLabels?.length > 0;

/**
 * Whether the server found fault with a filter or a pipeline of the script's.
 * @param {any} error
 */
const isOfTheQuery = (error) =>
  error?.name === 'MongoServerError' && !isPassing(error) && !NOT_OF_THE_QUERY.includes(Number(error.code));

/** @param {string} why */
const unkeepable = (why) =>
  new Error(`cannot keep images for undo, so the write was not sent: ${why}; --no-undo keeps none`);

/**
 * The server labels an error as retryable only for a command with a `txnNumber`, and miri's own have none.
 * @type {(error: any, link: import('../adapter/link.js').Link) => unknown}
 */
function asTheWritesOwn(error, link) {
  if (link.options.willRetryWrite && RETRYABLE_CODES.has(Number(error?.code)))
    error.addErrorLabel?.('RetryableWriteError');
  return error;
}

module.exports = { asTheWritesOwn, isOfTheQuery, isPassing, unkeepable };
