'use strict';
// Works out how many documents a write should match, given its before-images. If the reply reports more, the
// application inserted or changed a document in between, and the run reports that undo cannot restore it.

const { inspect } = require('node:util');
const { contentOf } = require('../adapter/operation.js');
const { entriesOf, isContainer, keysOf, effectOf, combineEffects } = require('./statements.js');

/** @typedef {import('./writes.js').Statement} Statement */

/** Up to this many statements, one query counts the matches of each. */
const MAX_COUNTED = 100;

/**
 * Returns a text that is, closely enough, the same for values that the server treats as one `_id`.
 * @param {any} value
 */
const textOf = (value) => (isContainer(value) ? inspect(value, { depth: 9 }) : String(value));

/**
 * Counts the values that repeat an earlier one.
 * @param {unknown[]} values
 */
function repeatsAmong(values) {
  const distinct = new Set();
  for (const value of values) distinct.add(textOf(value));
  return values.length - distinct.size;
}

/**
 * Tells whether a filter may read one of these top-level fields.
 * @type {(filter: any, fields: string[]) => boolean}
 */
function readsAnyOf(filter, fields) {
  const isOne = (/** @type {string} */ path) => fields.includes(path.replace(/^\$/, '').split('.')[0]);
  if (!isContainer(filter)) return typeof filter === 'string' && filter.startsWith('$') && isOne(filter);
  return entriesOf(filter).some(
    ([key, inner]) => key === '$where' || isOne(key) || readsAnyOf(inner, fields),
  );
}

/**
 * Tells whether the earlier statements may make more documents match the filter.
 * @type {(earlier: Statement[], filter: any) => boolean}
 */
function mayAddMatches(earlier, filter) {
  const updates = earlier.filter(({ u }) => u !== undefined);
  const { paths } = combineEffects(updates.map(({ u }) => effectOf(u)));
  return (
    !paths ||
    readsAnyOf(
      filter,
      paths.map((path) => path.split('.')[0]),
    )
  );
}

/**
 * Tells whether no document can match two statements: each asks for different values of the same fields, and
 * none writes those fields.
 * @param {Statement[]} statements
 */
function areDisjoint(statements) {
  const fields = String(keysOf(statements[0].q));
  const isPlain = (/** @type {Statement} */ { q, collation }) =>
    !collation &&
    String(keysOf(q)) === fields &&
    entriesOf(q).every(([key, value]) => key[0] !== '$' && !isContainer(value));
  return (
    statements.every(isPlain) &&
    repeatsAmong(statements.map(({ q }) => q)) === 0 &&
    !mayAddMatches(statements, statements[0].q)
  );
}

/**
 * Returns the most matches that the statements can report if every matched document has a before-image.
 * @param {import('./before-images.js').BeforeImages} images
 * @param {Statement[]} statements
 * @param {number} imaged the number of documents that match any of the statements
 * @param {unknown} variables the command's `let`
 */
async function mostMatches(images, statements, imaged, variables) {
  const upserts = statements.filter(({ upsert }) => upsert).length;
  const isFew = statements.length <= MAX_COUNTED && !statements.some(({ collation }) => collation);
  if (areDisjoint(statements) && !images.tracked.hasCollation) return imaged;
  const counts = isFew
    ? await images.countEach(
        statements.map(({ q }) => q),
        variables,
      )
    : undefined;
  let most = 0;
  statements.forEach(({ q, multi }, at) => {
    const isKnown = counts && upserts === 0 && !mayAddMatches(statements.slice(0, at), q);
    most += Math.min(isKnown ? counts[at] : imaged + upserts, multi ? Infinity : 1);
  });
  return most;
}

/**
 * Returns how many existing documents a write matched, and the `_id`s that it upserted. `upserted` is
 * undefined if the reply does not list them.
 * @param {any} reply of `update`, `delete`, `findAndModify` or `bulkWrite`
 * @returns {{ matched: number, upserted?: unknown[] }}
 */
function outcomeOf(reply) {
  const { n, upserted = [], lastErrorObject: found, nMatched, nDeleted, nUpserted } = contentOf(reply);
  if (nMatched !== undefined)
    return {
      matched: Number(nMatched) + Number(nDeleted),
      upserted: Number(nUpserted) === 0 ? [] : undefined,
    };
  const ids =
    found && 'upserted' in found ? [found.upserted] : upserted.map((/** @type {any} */ { _id }) => _id);
  return { matched: Number(found?.n ?? n) - ids.length, upserted: ids };
}

module.exports = { mostMatches, outcomeOf, repeatsAmong };
