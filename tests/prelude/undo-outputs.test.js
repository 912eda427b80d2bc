'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { merge } = require('../../js-prelude/undo/outputs.js');
const { cursorOf, operationOf, serverError } = require('./support.js');

const RESULTS = [{ _id: 1, fields: ['_id', 'total'] }];
const WHOLE_COLLECTION = [['matching', {}], ['inserts unknown'], ['write'], ['all absent']];

/** Lists what is stored around a pipeline from `source` that merges into `target`. */
async function storedFor(
  stages,
  options = {},
  { source = 'source', views = [], results = () => RESULTS, countAfter = 1 } = {},
) {
  const [log, later] = [[], []];
  const server = ({ listCollections, pipeline }) => {
    if (listCollections) return cursorOf(views);
    return cursorOf(pipeline.at(-1).$count ? [{ count: countAfter }] : results());
  };
  const images = {
    operation: operationOf({}, { server }),
    tracked: { database: 'app', collection: 'target' },
    saveMatching: (_, effect) => log.push(['matching', effect]),
    saveByIds: (ids, effects) => log.push(['ids', ids, effects.map(({ paths }) => paths)]),
    saveAbsent: (ids) => log.push(['absent', ids]),
    saveAllAsAbsent: () => log.push(['all absent']),
  };
  const outgoing = {
    name: 'target',
    command: { aggregate: source, pipeline: [...stages, { $merge: { into: 'target', ...options } }] },
    insertsUnknown: () => log.push(['inserts unknown']),
    reportGap: (what) => log.push(['gap', what]),
    afterwards: (work) => later.push(work),
  };
  await merge(images, outgoing, 'app');
  log.push(['write']);
  for (const work of later) await work();
  return log;
}

test('a $merge needs images of only the fields of its results', async () => {
  assert.deepEqual(await storedFor([]), [['ids', [1], [['total']]], ['absent', [1]], ['write']]);
});

test('whenMatched decides which fields may change', async () => {
  const pathsOf = async (whenMatched) => (await storedFor([], { whenMatched }))[0][2][0];
  assert.deepEqual(await pathsOf('keepExisting'), []);
  assert.deepEqual(await pathsOf([{ $set: { n: 1 } }]), ['n']);
  assert.equal(await pathsOf('replace'), undefined);
});

test('a $merge into its own source changes only the fields that its stages set', async () => {
  const [first] = await storedFor([{ $match: {} }, { $set: { n: 1 } }], {}, { source: 'target' });
  assert.deepEqual(first, ['ids', [1], [['n']]]);
});

test('the whole collection is stored if the results cannot be predicted', async () => {
  assert.deepEqual(await storedFor([{ $sample: { size: 1 } }]), WHOLE_COLLECTION);
  assert.deepEqual(await storedFor([], { on: 'email' }), WHOLE_COLLECTION);
  assert.deepEqual(await storedFor([], {}, { results: () => [{ fields: [] }] }), WHOLE_COLLECTION);
});

test('a random stage is found behind two views', async () => {
  const views = [
    { name: 'inner', options: { viewOn: 'base', pipeline: [{ $sample: { size: 1 } }] } },
    { name: 'source', options: { viewOn: 'inner', pipeline: [] } },
  ];
  assert.deepEqual(await storedFor([], {}, { views }), WHOLE_COLLECTION);
});

test("a pipeline's own error stores everything, and an election is passed on", async () => {
  const failing = (code) => ({
    results() {
      throw serverError(code);
    },
  });
  assert.deepEqual(await storedFor([], {}, failing(2)), WHOLE_COLLECTION);
  await assert.rejects(storedFor([], {}, failing(189)), { code: 189 });
});

test('results that appeared during the $merge are reported', async () => {
  const log = await storedFor([], {}, { countAfter: 2 });
  assert.deepEqual(log.at(-1), ['gap', 'documents of target whose source came during a $merge']);
});
