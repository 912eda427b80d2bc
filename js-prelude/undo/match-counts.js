'use strict';
// Compares a write's reply with its images. A write that matched more documents than the images explain has met one
// that the application made or changed in between, and the run says that it has not kept it.

const { inspect } = require('node:util');
const { contentOf } = require('../adapter/operation.js');
const { entriesOf, isContainer, keysOf, effectOf, combineEffects } = require('./statements.js');

/** @typedef {import('./writes.js').Statement} Statement */

/** Up to this many statements, one query counts the matches of each. */
const MAX_COUNTED = 100;

/** @param {any} value equal for the values that the server takes for one `_id`, near enough */
const textOf = (value) => (isContainer(value) ? inspect(value, { depth: 9 }) : String(value));

/** @param {unknown[]} values */
function repeatsAmong(values) {
  const distinct = new Set();
  for (const value of values) distinct.add(textOf(value));
  return values.length - distinct.size;
}

/** @type {(filter: any, fields: string[]) => boolean} */
function readsAnyOf(filter, fields) {
  const isOne = (/** @type {string} */ path) => fields.includes(path.replace(/^\$/, '').split('.')[0]);
  if (!isContainer(filter)) return typeof filter === 'string' && filter.startsWith('$') && isOne(filter);
  return entriesOf(filter).some(
    ([key, inner]) => key === '$where' || isOne(key) || readsAnyOf(inner, fields),
  );
}

/** @type {(earlier: Statement[], filter: any) => boolean} whether they may make more documents match it */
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

/** @param {Statement[]} statements whether each asks for other values of the same fields, which none of them writes */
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
 * The most matches that several statements can report without a document that has no image.
 * @param {import('./before-images.js').BeforeImages} images
 * @param {Statement[]} statements
 * @param {number} imaged the documents that match any of them
 * @param {unknown} variables the command's `let`
 */
async function mostMatches(images, statements, imaged, variables) {
  const upserts = statements.filter(({ upsert }) => upsert).length;
  const isFew = statements.length <= MAX_COUNTED && !statements.some(({ collation }) => collation);
  if (areDisjoint(statements)) return imaged;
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
 * What a reply says of existing documents and of new ones. `upserted` is missing where it does not name them.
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
