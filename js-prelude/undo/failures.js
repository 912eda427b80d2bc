'use strict';
// What becomes of an error in one of miri's own commands, which the script must not be able to tell from its own.

const { RETRYABLE_CODES } = require('../adapter/commands.js');

/** Interrupted, MaxTimeMSExpired and Unauthorized, which another query would meet as well. */
const NOT_QUERY_ERRORS = [11601, 50, 13];

/**
 * Whether the connection, an election or a transaction's conflict is the cause. The script's write would have met it too.
 * @param {any} error
 */
const isTransient = (error) =>
  /^Mongo\w*(Network|Pool)/.test(error?.name) ||
  RETRYABLE_CODES.has(Number(error?.code)) ||
  error?.errorLabels?.length > 0;

/**
 * Whether the server found fault with a filter or a pipeline of the script's.
 * @param {any} error
 */
const isQueryError = (error) =>
  error?.name === 'MongoServerError' && !isTransient(error) && !NOT_QUERY_ERRORS.includes(Number(error.code));

/** @param {string} why */
const cannotStoreImages = (why) =>
  new Error(`cannot keep images for undo, so the write was not sent: ${why}; --no-undo keeps none`);

/**
 * The server labels an error as retryable only for a command with a `txnNumber`, and miri's own have none.
 * @type {(error: any, operation: import('../adapter/operation.js').Operation) => unknown}
 */
function labelIfRetryable(error, operation) {
  if (operation.options.willRetryWrite && RETRYABLE_CODES.has(Number(error?.code)))
    error.addErrorLabel?.('RetryableWriteError');
  return error;
}

module.exports = { labelIfRetryable, isQueryError, isTransient, cannotStoreImages };
