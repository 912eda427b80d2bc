'use strict';
// Converts what a script threw or returned into the values of miri's protocol.

const { inspect } = require('node:util');

/**
 * @typedef {object} Failure
 * @property {string} message
 * @property {string[]} [details]
 * @property {number} [code] the server's error code
 * @property {import('./trace.js').Trace} [trace]
 * @property {boolean} [isBare] the thrown value is not an `Error`, and so has no stack
 * @property {boolean} [uncertain] nobody knows how much of the work the server did
 */

const NETWORK_ERRORS = /Network|ServerSelection|PoolCleared|TopologyClosed|WriteConcern|OperationTimeout/;
/** These are the codes of shutdowns, step-downs, unmet write concerns and killed operations. */
const INTERRUPTIONS = new Set([6, 7, 64, 89, 91, 189, 9001, 10107, 11600, 11601, 11602, 13435, 13436]);
const WRITE_ERRORS_SHOWN = 3;

/** @param {unknown} value */
const show = (value) =>
  // Strings are not truncated, because miri could not mask a secret that was cut short.
  inspect(value, { depth: 12, breakLength: 100, maxArrayLength: 20, maxStringLength: null });

/** @param {any} error */
function headline(error) {
  if (typeof error?.message !== 'string') return `the script threw ${show(error)}`;
  // The rewriter wraps each expression, and V8 quotes the wrapping in its messages.
  const message = error.message.replace(/\(\s*"\ufeff(.+?)\ufeff"\s*,(?:[^(]|\([^)]*\))*\)/g, '$1');
  return `${error.name ?? 'Error'}: ${message.replace(/\nRequire stack:[^]*/, '')}`;
}

/** @param {any} error */
function serverDetails(error) {
  const details = [];
  if (typeof error?.code === 'number') details.push(`code: ${error.code} ${error.codeName ?? ''}`.trim());
  if (error?.keyValue) details.push(`duplicate key: ${show(error.keyValue)}`);
  const writeErrors = [error?.writeErrors ?? []].flat();
  const validation = error?.errInfo ?? writeErrors[0]?.errInfo;
  if (validation) details.push(`details: ${show(validation)}`);
  if (writeErrors.length > 1) {
    const first = writeErrors.slice(0, WRITE_ERRORS_SHOWN).map((one) => `  ${one.errmsg}`);
    details.push(`${writeErrors.length} writes failed, starting with:`, ...first);
  }
  if (error?.name === 'BSONVersionError') {
    details.push('values from two copies of the MongoDB driver were mixed; take them from one');
  }
  return details;
}

/** @type {(error: any) => boolean} */
function isUncertain(error) {
  if (NETWORK_ERRORS.test(String(error?.name)) || INTERRUPTIONS.has(error?.code)) return true;
  if (error?.name !== 'MongoBulkWriteError') return false;
  // A bulk write gives every failure this one name. Drivers before 6.5 do not keep the error that it stands for.
  const isUnexplained = !error.errorResponse && error.code === undefined;
  return Boolean(error.result?.getWriteConcernError?.()) || isUnexplained || isUncertain(error.errorResponse);
}

/**
 * @param {any[]} errors the first is the cause
 * @param {string} [note]
 * @returns {Failure}
 */
exports.describeError = (errors, note) => {
  const [first, ...others] = errors;
  const causes = errors.flatMap((error) => [error, error?.cause]);
  const details = [...(note ? [note] : []), ...serverDetails(first)];
  if (first?.cause) details.push(`caused by ${headline(first.cause)}`);
  if (others.length > 0) details.push(`and ${others.length} more, starting with ${headline(others[0])}`);
  return {
    message: headline(first),
    details,
    code: Number.isInteger(first?.code) ? first.code : undefined,
    isBare: typeof first?.stack !== 'string',
    uncertain: causes.some(isUncertain),
  };
};

/**
 * Returns advice for an error that a known fault of this mongosh causes.
 * @param {any} error
 * @param {string} version of mongosh
 */
exports.adviceOn = (error, version) =>
  version.startsWith('2.0.') && /is not iterable/.test(error?.message)
    ? `mongosh ${version} cannot walk a cursor with \`for … of\`; use \`.forEach()\`, or upgrade to mongosh 2.1`
    : undefined;

/**
 * @param {any} value what `test()` returned
 * @returns {{ count?: number, failure?: Failure }}
 */
exports.toCount = (value) => {
  const isNumeric =
    ['number', 'bigint'].includes(typeof value) || ['Long', 'Int32', 'Double'].includes(value?._bsontype);
  const count = isNumeric ? Number(value.toString()) : NaN;
  if (Number.isInteger(count) && count >= 0) return { count: Math.min(count, Number.MAX_SAFE_INTEGER) };
  const isCursor = typeof value?.hasNext === 'function' && !value?._name;
  const shown = isCursor
    ? 'a cursor'
    : inspect(value, { depth: 0, maxArrayLength: 5, maxStringLength: null });
  const message = `it returned ${shown}, not a count of zero or more`;
  return { failure: { message, details: ['return a count, as `countDocuments(…)` does'] } };
};
