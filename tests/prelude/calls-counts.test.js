'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { setImmediate: nextTurn } = require('node:timers/promises');
const { runTogether, stopCombining } = require('../../js-prelude/calls/counts.js');

/** On this fake server, a filter matches as many documents as its `n` says, and is invalid without one. */
class Provider {
  scans = [];
  alone = [];

  constructor(indexes = async () => [{ key: { _id: 1 } }]) {
    const aggregate = ([, { $facet }]) => ({ toArray: async () => this.#scan($facet) });
    const collection = () => ({ listIndexes: () => ({ toArray: indexes }), aggregate });
    this.mongoClient = { db: () => ({ collection }) };
  }

  #scan(facets) {
    const counts = Object.entries(facets).map(([name, [{ $match }]]) => [name, countOf($match)]);
    this.scans.push(counts.map(([, n]) => n));
    return [Object.fromEntries(counts.map(([name, n]) => [name, n > 0 ? [{ n }] : []]))];
  }

  async countDocuments(_, __, filter) {
    this.alone.push(filter.n);
    return countOf(filter);
  }

  count() {}
}

const countOf = (filter) => filter.n ?? assert.fail('invalid filter');

async function countAll(provider, filters, options) {
  const counts = [];
  const tests = filters.map((filter, at) => async () => {
    counts[at] = await provider
      .countDocuments('app', 'users', filter, options)
      .catch(({ message }) => message);
  });
  await runTogether(provider, tests);
  stopCombining(provider);
  return counts;
}

test('counts of one collection share a scan, and each gets its own answer', async () => {
  const provider = new Provider();
  assert.deepEqual(await countAll(provider, [{ n: 3 }, { n: 0 }, { n: 5 }]), [3, 0, 5]);
  assert.deepEqual([provider.scans, provider.alone], [[[3, 0, 5]], []]);
  assert.equal(provider.countDocuments, Provider.prototype.countDocuments);
});

test('a scan takes at most 200 counts', async () => {
  const [provider, numbers] = [new Provider(), [...Array(250).keys()]];
  assert.deepEqual(
    await countAll(
      provider,
      numbers.map((n) => ({ n })),
    ),
    numbers,
  );
  assert.deepEqual(
    provider.scans.map(({ length }) => length),
    [200, 50],
  );
});

test('a count that an index may serve is sent alone', async () => {
  const provider = new Provider(async () => [{ key: { a: 1, b: 1 } }, { key: { 'tags.$**': 1 } }]);
  const indexed = [{ $or: [{ a: 1 }] }, { $expr: { $eq: ['$a', 1] } }, { tags: { $elemMatch: { x: 1 } } }];
  await countAll(
    provider,
    [...indexed, { b: 1 }, { tagsCount: 1 }].map((filter, n) => ({ ...filter, n })),
  );
  assert.deepEqual([provider.scans, provider.alone], [[[3, 4]], [0, 1, 2]]);
});

test('counts with options, with $where or on a view are sent alone', async () => {
  const providers = [new Provider(), new Provider(), new Provider(() => Promise.reject({ code: 166 }))];
  await countAll(providers[0], [{ n: 1 }, { n: 2 }], { limit: 1 });
  await countAll(providers[1], [
    { n: 1, $where: 'true' },
    { n: 2, $where: 'true' },
  ]);
  await countAll(providers[2], [{ n: 1 }, { n: 2 }]);
  for (const { scans, alone } of providers) assert.deepEqual([scans, alone], [[], [1, 2]]);
});

test('an invalid filter fails only its own test', async () => {
  assert.deepEqual(await countAll(new Provider(), [{ n: 1 }, { bad: 1 }, { n: 2 }]), [
    1,
    'invalid filter',
    2,
  ]);
});

test('eight tests run at a time', async () => {
  let [running, most] = [0, 0];
  const slow = async () => {
    most = Math.max(most, (running += 1));
    await nextTurn();
    running -= 1;
  };
  await runTogether(new Provider(), Array(20).fill(slow));
  assert.deepEqual([most, running], [8, 0]);
});
