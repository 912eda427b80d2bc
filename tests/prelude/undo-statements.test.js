'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const vm = require('node:vm');
const statements = require('../../js-prelude/undo/statements.js');
const { BSON, forSeeds } = require('./support.js');

const { combineEffects, effectOf, fieldOf, idOf, isRandom, mayBeReordered, mentions } = statements;

test('an update of constants has known paths and values', () => {
  assert.deepEqual(effectOf({ $set: { 'a.b': 1 }, $unset: { c: '' }, $setOnInsert: { d: 1 } }), {
    paths: ['a.b', 'c'],
    moves: true,
    expected: { 'a.b': 1 },
  });
});

test('computed, positional and large values are not expected', () => {
  const updates = [
    { $inc: { a: 1 } },
    { $set: { 'a.$': 1 } },
    { $set: { 'a.0.b': 1 } },
    { $set: { a: 'x'.repeat(2000) } },
  ];
  for (const update of updates) assert.equal(effectOf(update).expected, undefined);
});

test('$rename affects both names', () => {
  assert.deepEqual(effectOf({ $rename: { a: 'b' } }), {
    paths: ['a', 'b'],
    moves: true,
    expected: undefined,
  });
});

test('a pipeline affects the fields that its stages name', () => {
  const pipeline = [{ $set: { a: 1 } }, { $unset: ['b', 'c'] }, { $unset: 'd' }, { $project: { e: 0 } }];
  assert.deepEqual(effectOf(pipeline), { paths: ['a', 'b', 'c', 'd', 'e'], moves: true });
});

test('replacements, reshaping stages and unusable names affect the whole document', () => {
  for (const update of [
    { a: 1 },
    {},
    [{ $project: { a: 1 } }],
    [{ $replaceWith: '$a' }],
    { $set: { $a: 1 } },
    { $set: { '': 1 } },
  ])
    assert.deepEqual(effectOf(update), {});
  assert.deepEqual(effectOf(undefined), { deletes: true });
});

test('a combined effect covers each of its parts, and deletes only if all do', () => {
  const updates = [
    undefined,
    { a: 1 },
    { $set: { a: 1 } },
    { $unset: { b: 1 } },
    { $inc: { 'c.d': 1 } },
    { $set: { e: 1 } },
  ];
  forSeeds(200, ({ list, pick }) => {
    const effects = [pick(updates), ...list(3, () => pick(updates))].map(effectOf);
    const combined = combineEffects(effects);
    assert.equal(
      Boolean(combined.deletes),
      effects.every(({ deletes }) => deletes),
    );
    assert.equal(combined.expected, undefined);
    if (effects.some(({ paths }) => !paths)) return assert.equal(combined.paths, undefined);
    assert.deepEqual(new Set(combined.paths), new Set(effects.flatMap(({ paths }) => paths)));
    assert.equal(
      combined.moves,
      effects.some(({ moves }) => moves),
    );
  });
});

test('idOf finds the one _id of a filter', () => {
  for (const _id of [null, 0, 'a', { part: 1 }, new BSON.ObjectId()]) {
    assert.deepEqual(idOf({ _id, other: 1 }), [_id]);
    assert.deepEqual(idOf({ _id: { $eq: _id } }), [_id]);
  }
  for (const _id of [undefined, /a/, new BSON.BSONRegExp('a'), [1], { $in: [1] }])
    assert.deepEqual(idOf({ _id }), []);
});

test('a Map of another realm is read as a document', () => {
  const map = vm.runInNewContext('new Map([["a", 1]])');
  assert.equal(fieldOf(map, 'a'), 1);
  assert.deepEqual(statements.keysOf(map), ['a']);
});

test('mentions looks at keys and strings at any depth', () => {
  assert.equal(mentions({ $or: [{ $where: 'x' }] }, ['$where']), true);
  assert.equal(mentions([{ $set: { at: '$$NOW' } }], ['$$NOW']), true);
  assert.equal(mentions({ where: '$where not' }, ['$where']), false);
});

test('random filters are recognised in operators and in code', () => {
  const code = ['Math.random() < 1', () => Math.random() < 1, new BSON.Code('Math.random()')];
  for (const filter of [
    { $sampleRate: 0.5 },
    { $expr: [{ $rand: {} }] },
    ...code.map(($where) => ({ $where })),
  ])
    assert.equal(isRandom(filter), true);
  assert.equal(isRandom({ a: null, b: new BSON.ObjectId(), $where: 'this.a' }), false);
});

test('only a numeric key beside another key may have been reordered', () => {
  assert.equal(mayBeReordered({ list: [{ a: 1, 2024: 1 }] }), true);
  for (const value of [{ 2024: 1 }, { a: 1, b: 2 }, [1, 2], null]) assert.equal(mayBeReordered(value), false);
});
