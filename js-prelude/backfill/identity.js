'use strict';
// Finds a backfill's checkpoint among those of the step's earlier attempts. A retry may skip some
// backfills, loop over other values, or take a filter's dates from the clock. Filters may hold secrets,
// so only their hashes and dates are stored.

const crypto = require('node:crypto');
const { types } = require('node:util');
const { codeOf } = require('../mongosh/functions.js');

/**
 * @typedef {object} Identity
 * @property {string} _id
 * @property {string} [stem] what its `_id` would start with, had the present code made it
 * @property {string} resume
 * @property {string} place
 * @property {string} update the hash of the function
 * @property {string} [filter] the hash of the filter, without its dates
 * @property {number} order among the step's backfills
 * @property {number[]} [dates] those of the filter
 * @property {Record<string, string>} [equals] hashes of the filter's fields that must have one value, and of that
 * @property {[number, number]} clock the span in which the script may have read the clock for them
 */
/**
 * `mended` says that the script has been edited since, and that its user chose to go on.
 * @typedef {Identity & { mended?: true, state: { revision: number, finished: boolean } }} Earlier
 */
/**
 * @typedef {object} Step
 * @property {boolean} isAtomic it runs in one transaction
 * @property {string} resume
 * @property {string[]} backfills the checkpoints that this attempt has taken
 * @property {string[]} [adopted] those among them that other code made
 * @property {Promise<Earlier[]>} [earlier]
 */

/** For dates that are cut to whole seconds. */
const CLOCK_SLACK_MS = 1000;

/** @param {string} text */
const hash = (text) => crypto.createHash('sha256').update(text).digest('hex').slice(0, 16);

/**
 * The hashes are blind to formatting and to dates.
 * @param {object} filter
 * @param {Function} update
 */
function fingerprint(filter, update) {
  /** @type {number[]} */
  const dates = [];
  /** @type {(this: any, key: string, value: unknown) => unknown} */
  function stable(key, value) {
    if (types.isDate(this[key])) return (dates.push(this[key].getTime()), 'date');
    return types.isRegExp(value) || typeof value === 'bigint' ? String(value) : value;
  }
  const words = codeOf(update).match(/[\p{L}\p{N}]+/gu);
  const text = JSON.stringify(filter, stable);
  const both = hash(`[${text},${JSON.stringify(words)}]`);
  return { both, filter: hash(text), update: hash(String(words)), dates };
}

/** @param {object} filter */
function equalities(filter) {
  const isOneValue = (/** @type {any} */ value) =>
    ['string', 'number', 'boolean'].includes(typeof value) ||
    types.isDate(value) ||
    value?._bsontype === 'ObjectId';
  const fields = Object.entries(filter).filter(
    ([field, value]) => !field.startsWith('$') && isOneValue(value),
  );
  return Object.fromEntries(fields.map(([field, value]) => [hash(field), hash(JSON.stringify(value))]));
}

/**
 * Whether each date is the same, or has moved on as the clock has.
 * @param {Identity} old
 * @param {Pick<Identity, 'dates' | 'clock'>} now
 */
const followsTheClock = (old, { dates = [], clock: [from, to] }) =>
  dates.every((date, position) => {
    const moved = date - (old.dates?.[position] ?? NaN);
    const [oldFrom, oldTo] = old.clock ?? [];
    return moved === 0 || (moved >= from - oldTo - CLOCK_SLACK_MS && moved <= to - oldFrom + CLOCK_SLACK_MS);
  });

/**
 * The checkpoint that an edited backfill goes on from.
 * @param {Earlier[]} candidates free, of its collection, and not for other documents
 * @param {Pick<Identity, 'place' | 'update' | 'filter' | 'dates'>} now
 */
function checkpointAfterEdit(candidates, { place, update, filter, dates }) {
  const hasItsFilter = (/** @type {Earlier} */ old) => (old.filter ?? filter) === filter;
  // A finished one with another filter may be a backfill that the script now skips.
  let left = candidates.filter((old) => old.mended && (!old.state.finished || hasItsFilter(old)));
  /** @type {((old: Earlier) => boolean)[]} */
  const traits = [hasItsFilter, (old) => old.update === update, (old) => String(old.dates) === String(dates)];
  for (const fits of traits) if (left.some(fits)) left = left.filter(fits);
  if (left.length < 2) return left[0];
  throw new Error(
    `miri.backfill: cannot tell which of ${left.length} earlier backfills of ${place} this edited one was; ` +
      'leave the finished ones as they were, or start afresh',
  );
}

/**
 * @param {any} collection of checkpoints
 * @param {Step} step
 * @param {{ place: string, filter: object, update: Function }} backfill
 * @returns {Promise<Identity>}
 */
exports.identify = async (collection, step, { place, filter, update: change }) => {
  const { resume, backfills } = step;
  step.earlier ??= collection
    .find({ resume }, { projection: { 'state.pending': 0, 'state.after': 0 }, sort: { order: 1 } })
    .toArray();
  const earlier = await /** @type {Promise<Earlier[]>} */ (step.earlier);
  const { both, ...traits } = fingerprint(filter, change);
  const { update, dates } = traits;
  const stem = `${resume}/${place}/${both}/`;
  /** @type {[number, number]} */
  const clock = [performance.timeOrigin, Date.now()];

  const isUnused = (/** @type {Earlier} */ old) => !backfills.includes(old._id);
  const equals = equalities(filter);
  const isDisjoint = (/** @type {Earlier} */ old) =>
    Object.entries(old.equals ?? {}).some(([field, value]) => field in equals && equals[field] !== value);
  const alike = earlier.filter((old) => (old.stem ?? old._id).startsWith(stem));
  // Several that differ only in their dates come from a loop over dates, not from the clock.
  const isLater = (/** @type {Earlier} */ old) =>
    alike.length === 1 && !isDisjoint(old) && followsTheClock(old, { dates, clock });
  const isOwn = (/** @type {Earlier} */ old) => String(old.dates ?? []) === String(dates) || isLater(old);
  const here = earlier.filter((old) => old.place === place);
  const candidates = here.filter((old) => isUnused(old) && !isDisjoint(old));
  const own = alike.filter(isUnused).find(isOwn) ?? checkpointAfterEdit(candidates, { place, ...traits });
  // An edited backfill has gone on from the checkpoint of this one.
  const wasTaken = !own && alike.some((old) => isOwn(old) && step.adopted?.includes(old._id));
  if (own && !alike.includes(own)) (step.adopted ??= []).push(own._id);

  // A backfill is new once this attempt has come as far as the last did, or if it is for other documents.
  const last = here.filter((old) => old.update === update).at(-1);
  const isBehind = last !== undefined && isUnused(last);
  const mayOverlap = (/** @type {Earlier} */ old) =>
    isUnused(old) &&
    old.state.revision > 0 &&
    (!old.state.finished || (isBehind && old.update === update && !isDisjoint(old)));
  if (wasTaken || (!own && here.some(mayOverlap))) {
    throw new Error(
      `miri.backfill: the last attempt backfilled ${place} with another filter, so this one might update ` +
        'documents twice; mend the script, and `miri repair` offers to go on or to start afresh',
    );
  }
  const known = [...new Set([...earlier.map((old) => old._id), ...backfills])];
  const _id = own?._id ?? stem + known.filter((key) => key.startsWith(stem)).length;
  backfills.push(_id);
  return { _id, stem, resume, place, order: known.length, ...traits, equals, clock };
};
