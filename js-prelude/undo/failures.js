'use strict';
// Classifies the errors of the commands that miri sends to store before-images. The script should get the
// same errors as it would without undo.

const { RETRYABLE_CODES } = require('../adapter/commands.js');

/** Interrupted, MaxTimeMSExpired and Unauthorized are not caused by the query: any other would fail too. */
const NOT_QUERY_ERRORS = [11601, 50, 13];

/**
 * Tells whether the network, an election or a transaction conflict caused an error. The script's write would
 * have failed too.
 * @param {any} error
 */
const isTransient = (error) =>
  /^Mongo\w*(Network|Pool)/.test(error?.name) ||
  RETRYABLE_CODES.has(Number(error?.code)) ||
  error?.errorLabels?.length > 0;

/**
 * Tells whether the server rejected a filter or a pipeline that came from the script.
 * @param {any} error
 */
const isQueryError = (error) =>
  error?.name === 'MongoServerError' && !isTransient(error) && !NOT_QUERY_ERRORS.includes(Number(error.code));

/** @param {string} why */
const cannotStoreImages = (why) =>
  new Error(`cannot keep images for undo, so the write was not sent: ${why}; --no-undo keeps none`);

/**
 * Labels an error as retryable if the script's write is, so that the driver retries it. The server adds that
 * label only for a command with a `txnNumber`, and miri's own commands have none.
 * @type {(error: any, operation: import('../adapter/operation.js').Operation) => unknown}
 */
function labelIfRetryable(error, operation) {
  if (operation.options.willRetryWrite && RETRYABLE_CODES.has(Number(error?.code)))
    error.addErrorLabel?.('RetryableWriteError');
  return error;
}

module.exports = { labelIfRetryable, isQueryError, isTransient, cannotStoreImages };
