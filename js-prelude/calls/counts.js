'use strict';
// Runs read-only `test()` functions concurrently, and answers their counts of one collection from a single
// scan.

const { entriesOf, isContainer, mentions } = require('../undo/statements.js');

/** At most this many tests run at once. A test whose count is waiting to be sent is not counted. */
const CONCURRENT_TESTS = 8;
const METHODS = ['countDocuments', 'count'];
const MAX_IN_ONE_SCAN = 200;
/**
 * A filter with one of these is sent alone: `$match` or `$facet` rejects it, or its result is not repeatable.
 */
const NOT_COMBINABLE = ['$where', '$near', '$nearSphere', '$text', '$sampleRate', '$rand', '$comment'];
/** These options affect neither the result of a count nor its query plan. */
const HARMLESS = ['serializeFunctions', 'promoteLongs'];

/** @typedef {{ filter: any, alone: () => Promise<unknown>, settle: (count: unknown) => void, fail: (error: unknown) => void }} Count */

/** @type {(value: any) => string[]} */
function fieldsInExpression(value) {
  if (typeof value === 'string') return /^\$[^$]/.test(value) ? [value.slice(1)] : [];
  return isContainer(value) ? entriesOf(value).flatMap(([, inner]) => fieldsInExpression(inner)) : [];
}

/**
 * Returns the fields of a filter that an index could serve.
 * @param {any} filter
 * @returns {string[]}
 */
const fieldsOf = (filter) =>
  entriesOf(filter).flatMap(([key, value]) => {
    if (key === '$expr') return fieldsInExpression(value);
    if (!key.startsWith('$')) return [key, ...fieldsOf(value?.$elemMatch).map((inner) => `${key}.${inner}`)];
    return Array.isArray(value) ? value.flatMap(fieldsOf) : [];
  });

/**
 * Tells whether a filter names one of `leading`, the first keys of the collection's indexes.
 * @type {(filter: any, leading: string[]) => boolean}
 */
function mayUseIndex(filter, leading) {
  const leads = (/** @type {string} */ field) =>
    leading.some((key) => key === field || (key.endsWith('$**') && `${field}.`.startsWith(key.slice(0, -3))));
  return fieldsOf(filter).some(leads);
}

/**
 * @param {any} collection a driver's `Collection`
 * @param {Count[]} counts
 */
async function inOneScan(collection, counts) {
  const facets = counts.map(({ filter }, position) => [
    `c${position}`,
    [{ $match: filter }, { $count: 'n' }],
  ]);
  const stages = [
    { $match: { $or: counts.map(({ filter }) => filter) } },
    { $facet: Object.fromEntries(facets) },
  ];
  // One invalid filter fails the whole scan. Each count is then sent alone, so that only its own test fails.
  const [found] = await collection
    .aggregate(stages, { serializeFunctions: true })
    .toArray()
    .catch(() => []);
  counts.forEach(({ alone, settle }, position) =>
    settle(found ? Number(found[`c${position}`][0]?.n ?? 0) : alone()),
  );
}

/** @param {Count[]} counts */
function sendAlone(counts) {
  const queue = counts.values();
  const lane = async () => {
    for (const { alone, settle } of queue) {
      const count = alone();
      settle(count);
      await count.catch(() => {});
    }
  };
  return Promise.all(Array.from({ length: CONCURRENT_TESTS }, lane));
}

/**
 * Answers the counts of one collection. Those that no index can serve share a scan.
 * @type {(collection: any, counts: Count[]) => Promise<void>}
 */
async function answer(collection, counts) {
  /**
   * This is undefined if the indexes are unknown, as for a view. Code 26 means that the collection does not
   * exist.
   * @type {any[] | undefined}
   */
  const indexes =
    counts.length > 1
      ? await collection
          .listIndexes()
          .toArray()
          .catch((/** @type {any} */ error) => (error.code === 26 ? [] : undefined))
      : undefined;
  const leading = indexes?.map(({ key }) => Object.keys(key)[0]);
  const scanning = counts.filter(({ filter }) => leading && !mayUseIndex(filter, leading));
  const together = new Set(scanning.length > 1 ? scanning : []);
  void sendAlone(counts.filter((count) => !together.has(count)));
  for (let start = 0; start < together.size; start += MAX_IN_ONE_SCAN)
    await inOneScan(collection, scanning.slice(start, start + MAX_IN_ONE_SCAN));
}

/**
 * Runs the tests, and holds their counts back until every running test is waiting for one.
 * @param {any} provider mongosh's service provider
 * @param {(() => Promise<void>)[]} tests functions that never reject
 */
exports.runTogether = (provider, tests) =>
  new Promise((resolve) => {
    /** @type {Map<string, { collection: any, counts: Count[] }>} */
    const waiting = new Map();
    let [started, running, held] = [0, 0, 0];

    const advance = () => {
      for (; started < tests.length && running - held < CONCURRENT_TESTS; started += 1) {
        running += 1;
        void tests[started]().then(() => ((running -= 1), advance()));
      }
      if (started < tests.length || held < running) return;
      for (const { collection, counts } of waiting.values()) {
        // Every count must be settled, whatever went wrong. A count that already has its answer ignores this.
        answer(collection, counts).catch((error) => counts.forEach(({ fail }) => fail(error)));
      }
      waiting.clear();
      held = 0;
      if (running === 0) resolve(undefined);
    };

    for (const method of METHODS) {
      const send = provider[method].bind(provider);
      provider[method] = (/** @type {any[]} */ ...args) => {
        const [database, name, filter = {}, options] = args;
        const hasOptions = entriesOf(options).some(
          ([key, value]) => value !== undefined && !HARMLESS.includes(key),
        );
        // `count` without a filter reads no document.
        const isCheap = method === 'count' && entriesOf(filter).length === 0;
        if (
          hasOptions ||
          isCheap ||
          filter?.constructor?.name !== 'Object' ||
          mentions(filter, NOT_COMBINABLE)
        )
          return send(...args);
        const key = `${database}.${name}`;
        const group = waiting.get(key) ?? {
          collection: provider.mongoClient.db(database).collection(name),
          counts: [],
        };
        waiting.set(key, group);
        return new Promise((settle, fail) => {
          /** @type {Count[]} */ (group.counts).push({
            filter,
            alone: async () => send(...args),
            settle,
            fail,
          });
          held += 1;
          queueMicrotask(advance);
        });
      };
    }
    advance();
  });

/**
 * Gives the provider its own count methods back.
 * @param {any} provider
 */
exports.stopCombining = (provider) => METHODS.forEach((method) => delete provider[method]);
