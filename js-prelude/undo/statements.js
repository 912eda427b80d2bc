'use strict';
// What the statements of a write command name: which documents, and which of their fields.

const { types } = require('node:util');

/** Larger constants are not repeated in each image. The step's end reads them from the documents. */
const MAX_EXPECTED_BYTES = 1024;

/**
 * @typedef {object} Effect what one statement may change in a document
 * @property {string[]} [paths] none for the whole document
 * @property {boolean} [moves] fields may go or change places
 * @property {unknown} [expected] all that it sets, where those are constants and it unsets the other paths
 * @property {boolean} [deletes]
 */

/** @type {(value: any) => boolean} of any realm; the first test spares most values a native call */
const isMap = (value) => typeof value?.get === 'function' && types.isMap(value);

/** @type {(value: any) => [string, any][]} */
const entriesOf = (value) => (isMap(value) ? [.../** @type {any} */ (value)] : Object.entries(value ?? {}));

/** @type {(value: any) => string[]} much cheaper than the entries, which counts in a bulk write */
const keysOf = (value) => (isMap(value) ? [.../** @type {any} */ (value).keys()] : Object.keys(value ?? {}));

/** @type {(document: any, key: string) => any} */
const fieldOf = (document, key) => (isMap(document) ? document.get(key) : document?.[key]);

/** @param {any} value */
const isContainer = (value) =>
  typeof value === 'object' && value !== null && !value._bsontype && !ArrayBuffer.isView(value);

/** @type {(value: any) => number} roughly, in BSON */
function sizeOf(value) {
  if (typeof value === 'string') return value.length;
  if (!isContainer(value)) return (value?.element?.bytes ?? value?.buffer ?? value)?.byteLength ?? 16;
  let size = 8;
  for (const key of keysOf(value)) size += key.length + sizeOf(fieldOf(value, key));
  return size;
}

/** @type {(value: any, operators: string[]) => boolean} */
function mentions(value, operators) {
  if (!isContainer(value)) return operators.includes(value);
  return entriesOf(value).some(([key, member]) => operators.includes(key) || mentions(member, operators));
}

/**
 * Whether a filter may match other documents each time that it is sent.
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
 * JavaScript objects sort keys such as "2024" to the front.
 * @param {any} value
 * @returns {boolean}
 */
function mayBeReordered(value) {
  if (!Array.isArray(value) && value?.constructor !== Object) return false;
  const keys = Array.isArray(value) ? [] : Object.keys(value);
  return (keys.length > 1 && /^\d+$/.test(keys[0])) || Object.values(value).some(mayBeReordered);
}

/**
 * The one `_id` that a filter asks for, as a list, since `null` is an `_id` too.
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
 * @param {any} update none for a delete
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
