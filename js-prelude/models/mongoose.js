'use strict';
// Describes Mongoose's models in the terms of `src/app_models/description.rs`. All that miri knows of schemas is here.

const { isDeepStrictEqual } = require('node:util');

/**
 * @typedef {{ fields: [string, Value][], isOpen: boolean }} Shape
 * @typedef {{ kind: any, isRequired?: boolean, default?: 'computed' | { constant: unknown }, allowed?: unknown[] }} Value
 */

/** @type {Record<string, string | undefined>} */
const BSON_TYPES = {
  String: 'string',
  Number: 'number',
  Int32: 'int',
  Double: 'double',
  BigInt: 'long',
  Decimal128: 'decimal',
  Boolean: 'bool',
  Date: 'date',
  ObjectId: 'objectId',
  ObjectID: 'objectId',
  Buffer: 'binData',
  UUID: 'binData',
};

/** A schema that holds itself, as for replies to comments, is followed this many times. */
const MAX_RECURSION = 3;

/** @type {Value} */
const ANYTHING = { kind: 'any' };

/** @type {(type: any, value: unknown) => unknown} */
function extendedJsonOf(type, value) {
  const bson = /** @type {any} */ (value);
  if (typeof value === 'bigint') return { $numberLong: String(value) };
  if (type?.instance === 'Double') return { $numberDouble: String(value?.valueOf()) };
  if (value instanceof Date) return { $date: { $numberLong: String(value.getTime()) } };
  if (value instanceof RegExp) return { $regularExpression: { pattern: value.source, options: value.flags } };
  if (typeof value === 'number')
    return Number.isInteger(value) && Math.abs(value) < 2 ** 31 ? value : { $numberDouble: String(value) };
  if (typeof value !== 'object' || value === null) return value;
  if (/^ObjectI[dD]$/.test(bson._bsontype)) return { $oid: String(value) };
  if (bson._bsontype === 'Decimal128') return { $numberDecimal: String(value) };
  if (Array.isArray(value)) return Array.from(value, (item) => extendedJsonOf(undefined, item));
  if (value.constructor !== Object) throw new TypeError('no constant');
  return Object.fromEntries(
    Object.entries(value).map(([key, inner]) => [key, extendedJsonOf(undefined, inner)]),
  );
}

/** @type {(type: any) => any} */
const itemTypeOf = (type) => type.$embeddedSchemaType ?? type.embeddedSchemaType ?? type.caster;

/** @type {(type: any) => Value['default']} */
function defaultOf(type) {
  const isArray = Boolean(
    type.$isMongooseArray || type.$isMongooseDocumentArray || type.instance === 'Array',
  );
  // For an array, `defaultValue` is a function of Mongoose's own.
  const stated = isArray ? type.options.default : type.defaultValue;
  if (isArray && stated === undefined) return type.defaultValue === undefined ? undefined : { constant: [] };
  if (stated === undefined) return undefined;
  if (typeof stated === 'function') return 'computed';
  // Mongoose does not store an empty object.
  const isEmpty =
    stated instanceof Map
      ? stated.size === 0
      : stated?.constructor === Object && Object.keys(stated).length === 0;
  if (isEmpty) return undefined;
  try {
    if (stated === null || (isArray && stated.length === 0)) return { constant: stated };
    // A sub-document would get defaults and an `_id` of its own.
    if (type.schema || type.$isSchemaMap) return 'computed';
    const stored = isArray
      ? stated.map((/** @type {unknown} */ item) => itemTypeOf(type).applySetters(item, null))
      : type.applySetters(stated, null);
    return type.instance === 'UUID' ? 'computed' : { constant: extendedJsonOf(type, stored) };
  } catch {
    return 'computed';
  }
}

/**
 * @param {any} type a `SchemaType`
 * @param {any[]} within the schemas that hold it
 * @returns {Value}
 */
function valueOf(type, within) {
  if (!type) return ANYTHING;
  const scalar = BSON_TYPES[type.instance];
  /** @type {unknown} */
  let kind = scalar ? { scalar } : 'any';
  if (type.$isMongooseDocumentArray) kind = { array: { kind: subdocumentOf(type.schema, within) } };
  else if (type.$isSingleNested) kind = subdocumentOf(type.schema, within);
  else if (type.instance === 'Array') kind = { array: valueOf(itemTypeOf(type), within) };
  else if (type.$isSchemaMap) kind = { map: valueOf(type.$__schemaType, within) };

  const condition = type.originalRequiredValue;
  return {
    kind,
    isRequired:
      Boolean(type.isRequired) && typeof (Array.isArray(condition) ? condition[0] : condition) !== 'function',
    default: defaultOf(type),
    allowed: (type.enumValues ?? []).map((/** @type {unknown} */ value) => extendedJsonOf(type, value)),
  };
}

/** @type {(schema: any, within: any[]) => unknown} */
function subdocumentOf(schema, within) {
  // Mongoose clones a schema for each use, and the clones share their definition.
  if (within.filter((other) => other.obj === schema.obj).length >= MAX_RECURSION) return 'any';
  const shape = shapeOf(schema, within);
  // The fields of embedded discriminators are known, but hold only for some of the sub-documents.
  const children = [
    ...Object.values(schema.discriminators ?? {}),
    ...(schema._applyDiscriminators?.values() ?? []),
  ];
  for (const child of children) addFields(shape, shapeOf(child.schema ?? child, within), () => ANYTHING);
  return { object: shape };
}

/** @type {(shape: Shape, other: Shape, adapt: (value: Value) => Value) => void} */
function addFields(shape, other, adapt) {
  for (const [name, value] of other.fields)
    if (!shape.fields.some(([own]) => own === name)) shape.fields.push([name, adapt(value)]);
  shape.isOpen ||= other.isOpen;
}

/** @type {(schema: any, within: any[]) => Shape} */
function shapeOf(schema, within) {
  const { strict, versionKey, discriminatorKey } = schema.options;
  const isOpen = strict === false;
  const managed = ['_id', versionKey, discriminatorKey, ...Object.values(schema.$timestamps ?? {})];
  /** @type {Shape} */
  const shape = { fields: [], isOpen };
  for (const [path, type] of Object.entries(schema.paths)) {
    // The values of a map are described with the map, and so are the items of an array.
    if (/(^|\.)\$/.test(path)) continue;
    const names = path.split('.');
    let holder = shape;
    for (const name of names.slice(0, -1)) {
      if (!holder.fields.some(([own]) => own === name))
        holder.fields.push([name, { kind: { nested: { fields: [], isOpen } } }]);
      holder = holder.fields.find(([own]) => own === name)?.[1].kind.nested ?? { fields: [], isOpen };
    }
    const value = valueOf(type, [...within, schema]);
    const isTimestamp = Object.values(schema.$timestamps ?? {}).includes(path);
    holder.fields.push([
      names[names.length - 1],
      isTimestamp ? { kind: value.kind } : managed.includes(path) ? ANYTHING : value,
    ]);
  }
  const keys = [versionKey || '__v', discriminatorKey].filter(Boolean);
  addFields(shape, { fields: keys.map((name) => [name, ANYTHING]), isOpen }, (value) => value);
  return shape;
}

/**
 * Returns the indexes that Mongoose would build for the model, as entries of an index file.
 * @type {(model: any, base?: any) => unknown[]}
 */
function indexesOf({ schema }, base) {
  const inherited = base?.schema.indexes() ?? [];
  const { key, value } = schema.discriminatorMapping ?? {};
  const withoutVariant = (/** @type {any} */ [keys, { partialFilterExpression: filter, ...options }]) => [
    keys,
    options,
    Object.entries(filter ?? {}).filter(([name]) => name !== key),
  ];
  const isOwn = (/** @type {any} */ index) =>
    !inherited.some((/** @type {any} */ other) =>
      isDeepStrictEqual(withoutVariant(other), withoutVariant(index)),
    );
  return schema
    .indexes()
    .filter(isOwn)
    .flatMap((/** @type {any[]} */ [keys, stated]) => {
      const options = Object.fromEntries(
        Object.entries(stated ?? {}).filter(
          ([name, option]) =>
            option !== undefined && !['background', 'expires', 'type', '_autoIndex'].includes(name),
        ),
      );
      if ('unique' in options)
        options.unique = Boolean(Array.isArray(options.unique) ? options.unique[0] : options.unique);
      if (base && !options.sparse)
        options.partialFilterExpression = { ...options.partialFilterExpression, [key]: value };
      const isText = Object.values(keys).includes('text');
      if (schema.options.collation && !isText) options.collation ??= schema.options.collation;
      const directions = Object.entries(keys).map(([name, way]) => [
        name,
        way === true || /^asc/.test(way) ? 1 : /^desc/.test(way) ? -1 : way,
      ]);
      const isOnId = String(Object.keys(keys)) === '_id' && keys._id !== 'hashed';
      return isOnId ? [] : [extendedJsonOf(undefined, [Object.fromEntries(directions), options])];
    });
}

/**
 * Several models may share a collection. A field of any of them is then known, and is checked only if they agree
 * on it, since nothing tells which model a document belongs to.
 * @type {(first: Shape, second: Shape) => Shape}
 */
function commonShape(first, second) {
  const [these, those] = [new Map(first.fields), new Map(second.fields)];
  /** @type {Shape['fields']} */
  const fields = [...new Set([...these.keys(), ...those.keys()])].map((name) => {
    const value = these.get(name);
    return [name, value && isDeepStrictEqual(value, those.get(name)) ? value : ANYTHING];
  });
  return { fields, isOpen: first.isOpen || second.isOpen };
}

/** @param {any[]} models */
exports.describeModels = (models) => {
  /** @type {Map<string, any>} */
  const byCollection = new Map();
  for (const model of models.filter(({ baseModelName }) => !baseModelName)) {
    const collection = model.collection.collectionName;
    const children = Object.values(model.discriminators ?? {});
    const shape = shapeOf(model.schema, []);
    const own = { name: model.modelName, collection, shape, indexes: [], variants: [] };
    const described = byCollection.get(collection) ?? own;
    described.shape = commonShape(described.shape, shape);
    byCollection.set(collection, described);

    for (const index of [...indexesOf(model), ...children.flatMap((child) => indexesOf(child, model))])
      if (!described.indexes.some((/** @type {unknown} */ other) => isDeepStrictEqual(other, index)))
        described.indexes.push(index);
    for (const { modelName: name, schema } of children) {
      described.variantKey = schema.discriminatorMapping.key;
      described.variants.push({
        name,
        value: extendedJsonOf(undefined, schema.discriminatorMapping.value),
        shape: shapeOf(schema, []),
      });
    }
  }
  return [...byCollection.values()].sort((a, b) => (a.collection < b.collection ? -1 : 1));
};
