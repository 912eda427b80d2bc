'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { imageContentOf, planned, prefetchedIn } = require('../../js-prelude/undo/prefetched.js');
const { bytesOf, forSeeds, randomDocument } = require('./support.js');

test('an image without paths holds the whole document', () => {
  assert.deepEqual(imageContentOf(bytesOf({ _id: 1, a: 2 }), {}), bytesOf({ d: { _id: 1, a: 2 } }));
});

test('an image holds the top-level fields of its paths, and their positions if they may move', () => {
  forSeeds(300, (random) => {
    const document = randomDocument(random);
    const paths = random.list(3, () => random.pick(['a', 'ab', 'a.b', 'name.first', '7', 'é', 'missing']));
    const fields = [...document].filter(([key]) => paths.some((path) => path.split('.')[0] === key));
    const d = new Map(fields);
    const at = new Map(fields.map(([key]) => [key, [...document.keys()].indexOf(key)]));
    assert.deepEqual(imageContentOf(bytesOf(document), { paths }), bytesOf({ d }));
    assert.deepEqual(imageContentOf(bytesOf(document), { paths, moves: true }), bytesOf({ d, at }));
  });
});

test('prefetched documents belong to one session', () => {
  const [session, document] = [{}, bytesOf({ _id: 1 })];
  planned.set(session, [{ filter: { _id: 1 }, document }]);
  assert.deepEqual([...prefetchedIn(session)], [[1, document]]);
  assert.equal(prefetchedIn({}).size, 0);
  assert.equal(prefetchedIn(undefined).size, 0);
});
