'use strict';
// Works out which documents and which fields the statements of a write command affect.

const { types } = require('node:util');

/**
 * Constants above this size are not repeated in each image. miri reads them from the documents when the step
 * ends.
 */
const MAX_EXPECTED_BYTES = 1024;

/**
 * @typedef {object} Effect what one statement may change in a document
 * @property {string[]} [paths] the paths that may change, or undefined if the whole document may
 * @property {boolean} [moves] whether fields may be removed or change their order
 * @property {unknown} [expected]
 *   the operand of `$set`, if the statement only sets small constants and unsets fields
 * @property {boolean} [deletes]
 * @property {boolean} [isReadBack] whether `expected` was read from the document, in the write's transaction
 */

/**
 * Recognises a `Map` of any realm. The first test spares most values a native call.
 * @type {(value: any) => boolean}
 */
const isMap = (value) => typeof value?.get === 'function' && types.isMap(value);

/** @type {(value: any) => [string, any][]} */
const entriesOf = (value) => (isMap(value) ? [.../** @type {any} */ (value)] : Object.entries(value ?? {}));

/**
 * Returns the keys of an object or a `Map`. This is much cheaper than `entriesOf`, which matters in a bulk
 * write.
 * @type {(value: any) => string[]}
 */
const keysOf = (value) => (isMap(value) ? [.../** @type {any} */ (value).keys()] : Object.keys(value ?? {}));

/** @type {(document: any, key: string) => any} */
const fieldOf = (document, key) => (isMap(document) ? document.get(key) : document?.[key]);

/** @param {any} value */
const isContainer = (value) =>
  typeof value === 'object' && value !== null && !value._bsontype && !ArrayBuffer.isView(value);

/**
 * Estimates a value's size in BSON.
 * @type {(value: any) => number}
 */
function sizeOf(value) {
  if (typeof value === 'string') return value.length;
  if (!isContainer(value)) return (value?.element?.bytes ?? value?.buffer ?? value)?.byteLength ?? 16;
  let size = 8;
  for (const key of keysOf(value)) size += key.length + sizeOf(fieldOf(value, key));
  return size;
}

/**
 * Tells whether one of `operators` occurs anywhere in a value, as a key or as a string.
 * @type {(value: any, operators: string[]) => boolean}
 */
function mentions(value, operators) {
  if (!isContainer(value)) return operators.includes(value);
  return entriesOf(value).some(([key, member]) => operators.includes(key) || mentions(member, operators));
}

/**
 * Tells whether a filter may match other documents each time that it is sent.
 * @param {any} value
 * @returns {boolean}
 */
function isRandom(value) {
  const code = typeof value === 'function' ? value : (value?.code ?? value);
  if (!isContainer(value)) return typeof code !== 'object' && String(code).includes('Math.random');
  return entriesOf(value).some(
    ([key, member]) => key === '$rand' || key === '$sampleRate' || isRandom(member),
  );
}

/**
 * Tells whether JavaScript may have changed the order of a value's keys. It sorts keys such as "2024" to the
 * front.
 * @param {any} value
 * @returns {boolean}
 */
function mayBeReordered(value) {
  if (!Array.isArray(value) && value?.constructor !== Object) return false;
  const keys = Array.isArray(value) ? [] : Object.keys(value);
  return (keys.length > 1 && /^\d+$/.test(keys[0])) || Object.values(value).some(mayBeReordered);
}

/**
 * Returns the one `_id` that a filter asks for, if any. The result is a list because `null` is a valid `_id`.
 * @param {any} filter
 * @returns {unknown[]}
 */
function idOf(filter) {
  const id = fieldOf(filter, '_id');
  if (id === undefined || types.isRegExp(id) || id?._bsontype === 'BSONRegExp' || Array.isArray(id))
    return [];
  const [first] = isContainer(id) ? entriesOf(id) : [];
  if (!first?.[0].startsWith('$')) return [id];
  return first[0] === '$eq' ? idOf({ _id: first[1] }) : [];
}

/**
 * @param {any[]} stages
 * @returns {Effect}
 */
function effectOfPipeline(stages) {
  /** @type {string[]} */
  const paths = [];
  for (const [name, operand] of stages.flatMap(entriesOf)) {
    const fields = entriesOf(operand);
    const excludes =
      name === '$project' && fields.every(([, kept]) => kept === false || kept?.valueOf() === 0);
    if (name === '$unset') paths.push(...[operand].flat());
    else if (name === '$set' || name === '$addFields' || excludes)
      paths.push(...fields.map(([path]) => path));
    else return {};
  }
  return { paths, moves: true };
}

/**
 * @param {any} update
 * @returns {Effect}
 */
function effectOfOperators(update) {
  /** @type {string[]} */
  const paths = [];
  let [moves, isConstant] = [false, true];
  for (const operator of keysOf(update)) {
    if (operator === '$setOnInsert') continue;
    const operand = fieldOf(update, operator);
    for (const path of keysOf(operand)) {
      paths.push(path);
      isConstant &&= !/\.(\$|\d+(\.|$))/.test(path);
      if (operator === '$rename') paths.push(fieldOf(operand, path));
    }
    moves ||= operator === '$unset' || operator === '$rename';
    isConstant &&= operator === '$unset' || operator === '$set';
  }
  const constants = fieldOf(update, '$set') ?? {};
  return {
    paths,
    moves,
    expected: isConstant && sizeOf(constants) <= MAX_EXPECTED_BYTES ? constants : undefined,
  };
}

/** @param {any} update */
const hasOperators = (update) => !Array.isArray(update) && Boolean(keysOf(update)[0]?.startsWith('$'));

/**
 * Returns what an update, a replacement or a delete may change in a document.
 * @param {any} update undefined for a delete
 * @returns {Effect}
 */
function effectOf(update) {
  if (update === undefined) return { deletes: true };
  if (!Array.isArray(update) && !hasOperators(update)) return {};
  const effect = Array.isArray(update) ? effectOfPipeline(update) : effectOfOperators(update);
  // A name that is empty or starts with `$` cannot stand in an expression.
  for (const path of effect.paths ?? []) if (typeof path !== 'string' || !/^[^$.]/.test(path)) return {};
  return effect;
}

/**
 * Returns an effect that covers all the given ones.
 * @param {Effect[]} effects
 * @returns {Effect}
 */
function combineEffects(effects) {
  /** @type {Set<string>} */
  const paths = new Set();
  for (const effect of effects) {
    if (!effect.paths) return { deletes: effects.every(({ deletes }) => deletes) };
    for (const path of effect.paths) paths.add(path);
  }
  return { paths: [...paths], moves: effects.some(({ moves }) => moves) };
}

module.exports = {
  entriesOf,
  fieldOf,
  hasOperators,
  idOf,
  isContainer,
  isRandom,
  keysOf,
  mayBeReordered,
  mentions,
  effectOf,
  sizeOf,
  combineEffects,
};
