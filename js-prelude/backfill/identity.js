'use strict';
// Finds a backfill's checkpoint among those of the step's earlier attempts. Its position is not enough: a
// retry may skip some backfills, loop over other values, or compute a filter's dates from the clock. Filters
// may hold secrets, so only their hashes and dates are stored.

const crypto = require('node:crypto');
const { types } = require('node:util');
const { codeOf } = require('../mongosh/functions.js');

/**
 * @typedef {object} Identity
 * @property {string} _id
 * @property {string} [stem]
 *   the prefix that `_id` would have if the script's current code had created the checkpoint
 * @property {string} resume the key that all attempts of the step share
 * @property {string} place the collection's name, with its database if that is not the target
 * @property {string} update the hash of the function
 * @property {string} [filter] the hash of the filter, without its dates
 * @property {number} order its position among the step's backfills
 * @property {number[]} [dates] the dates in the filter
 * @property {Record<string, string>} [equals] the filter's equality conditions, with each field and value hashed
 * @property {[number, number]} clock the time span in which the script may have read the clock for those dates
 */
/**
 * A checkpoint of an earlier attempt. `mended` means that the user chose to resume, although the script or
 * its filter has changed.
 * @typedef {Identity & { mended?: true, state: { revision: number, finished: boolean } }} Earlier
 */
/**
 * @typedef {object} Step
 * @property {boolean} isAtomic whether the step runs in one transaction
 * @property {string} resume
 * @property {string[]} backfills the `_id`s of the checkpoints that this attempt has used
 * @property {string[]} [adopted] those of them that an earlier version of the script created
 * @property {Promise<Earlier[]>} [earlier]
 * @property {import('../background/pace.js').BackgroundPace} [pace] is set in a background patch
 */

/** This tolerance allows for dates that the script rounds to whole seconds. */
const CLOCK_SLACK_MS = 1000;

/** @param {string} text */
const hash = (text) => crypto.createHash('sha256').update(text).digest('hex').slice(0, 16);

/**
 * Hashes a backfill's filter and function. The hashes ignore the function's formatting and the filter's
 * dates.
 * @param {object} filter
 * @param {Function | string} update
 */
function fingerprint(filter, update) {
  /** @type {number[]} */
  const dates = [];
  /** @type {(this: any, key: string, value: unknown) => unknown} */
  function stable(key, value) {
    if (types.isDate(this[key])) return (dates.push(this[key].getTime()), 'date');
    if (types.isMap(value)) return [...value];
    return types.isRegExp(value) || typeof value === 'bigint' ? String(value) : value;
  }
  const words = (typeof update === 'string' ? update : codeOf(update)).match(/[\p{L}\p{N}]+/gu);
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
 * Tells whether each date of the filter is unchanged, or has advanced by the time between the two attempts.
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
 * Chooses the checkpoint that an edited backfill resumes from, and throws if several fit equally well.
 * @param {Earlier[]} candidates the unused checkpoints of the collection whose filters may match the same documents
 * @param {Pick<Identity, 'place' | 'update' | 'filter' | 'dates'>} now
 */
function checkpointAfterEdit(candidates, { place, update, filter, dates }) {
  const hasItsFilter = (/** @type {Earlier} */ old) => (old.filter ?? filter) === filter;
  // A finished checkpoint with another filter may belong to a backfill that the script now skips.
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

/** @type {(collection: any, step: Step) => Promise<Earlier[]>} */
function earlierOf(collection, step) {
  const projection = { 'state.pending': 0, 'state.after': 0, 'state.end': 0 };
  return (step.earlier ??= collection
    .find({ resume: step.resume }, { projection, sort: { order: 1 }, hint: { _id: 1 } })
    .toArray());
}

/**
 * Deletes the checkpoints of a collection that this attempt has not reached yet, so that their writes start afresh.
 * @type {(collection: any, step: Step, place: string) => Promise<void>}
 */
exports.forgetEarlierCheckpoints = async (collection, step, place) => {
  const earlier = await earlierOf(collection, step);
  const stale = earlier.filter((old) => old.place === place && !step.backfills.includes(old._id));
  if (stale.length === 0) return;
  await collection.deleteMany({ _id: { $in: stale.map(({ _id }) => _id) } });
  step.earlier = Promise.resolve(earlier.filter((old) => !stale.includes(old)));
};

/**
 * Returns the identity of the backfill's earlier checkpoint, or a new one. Throws if starting anew might
 * update documents twice.
 * @param {any} collection of checkpoints
 * @param {Step} step
 * @param {{ place: string, filter: object, update: Function | string, isIdempotent?: boolean }} write
 *   a backfill, or a write of a background patch with the outline of its update
 * @returns {Promise<Identity>}
 */
exports.identify = async (collection, step, { place, filter, update: change, isIdempotent }) => {
  const { resume, backfills } = step;
  const earlier = await earlierOf(collection, step);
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
  // Several checkpoints that differ only in their dates come from a loop over dates, not from the clock.
  const isLater = (/** @type {Earlier} */ old) =>
    alike.length === 1 && !isDisjoint(old) && followsTheClock(old, { dates, clock });
  const isOwn = (/** @type {Earlier} */ old) => String(old.dates ?? []) === String(dates) || isLater(old);
  const here = earlier.filter((old) => old.place === place);
  const candidates = here.filter((old) => isUnused(old) && !isDisjoint(old));
  const own = alike.filter(isUnused).find(isOwn) ?? checkpointAfterEdit(candidates, { place, ...traits });
  // An edited backfill of this attempt may already have adopted this backfill's checkpoint.
  const wasTaken = !own && alike.some((old) => isOwn(old) && step.adopted?.includes(old._id));
  if (own && !alike.includes(own)) (step.adopted ??= []).push(own._id);

  // A backfill counts as new if this attempt has come as far as the last one did, or if it is for other
  // documents.
  const last = here.filter((old) => old.update === update).at(-1);
  const isBehind = last !== undefined && isUnused(last);
  const mayOverlap = (/** @type {Earlier} */ old) =>
    isUnused(old) &&
    old.state.revision > 0 &&
    (!old.state.finished || (isBehind && old.update === update && !isDisjoint(old)));
  if (!isIdempotent && (wasTaken || (!own && here.some(mayOverlap)))) {
    const what =
      typeof change === 'string' ? 'the last attempt wrote to' : 'miri.backfill: the last attempt backfilled';
    throw new Error(
      `${what} ${place} with another filter, so this one might update ` +
        'documents twice; if it is the same write, `miri repair --resume` goes on from the checkpoint',
    );
  }
  const known = [...new Set([...earlier.map((old) => old._id), ...backfills])];
  const _id = own?._id ?? stem + known.filter((key) => key.startsWith(stem)).length;
  backfills.push(_id);
  return { _id, stem, resume, place, order: known.length, ...traits, equals, clock };
};
