'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { mostMatches, outcomeOf, repeatsAmong } = require('../../js-prelude/undo/match-counts.js');

const counting = (counts) => ({ countEach: async () => counts });
const many = (q, u = { $set: { done: true } }) => ({ q, u, multi: true });
const OVERLAPPING = [many({ n: { $gt: 0 } }), many({ n: { $gt: 5 } })];

test('disjoint statements match each imaged document once, and need no query', async () => {
  assert.equal(await mostMatches({ tracked: {} }, [many({ kind: 'a' }), many({ kind: 'b' })], 7), 7);
});

test('overlapping statements may match the sum of their counts', async () => {
  assert.equal(await mostMatches(counting([7, 3]), OVERLAPPING, 7), 10);
});

test('without counts, each statement may match every imaged document', async () => {
  assert.equal(await mostMatches(counting(undefined), OVERLAPPING, 7), 14);
});

test('a count is not trusted if an earlier statement writes a field of the filter', async () => {
  const statements = [many({ kind: 'a' }, { $set: { kind: 'b' } }), many({ kind: 'b' })];
  assert.equal(await mostMatches(counting([4, 3]), statements, 7), 4 + 7);
});

test('a statement for one document matches at most one, which an upsert may have made', async () => {
  const upsert = { q: { kind: 'a' }, u: { $inc: { n: 1 } }, upsert: true };
  assert.equal(await mostMatches(counting([0, 0]), [upsert, upsert], 0), 2);
});

test('outcomeOf tells matched from upserted documents in each kind of reply', () => {
  const cases = [
    [{ n: 3 }, 3, []],
    [{ n: 3, upserted: [{ _id: 'x' }] }, 2, ['x']],
    [{ lastErrorObject: { n: 1 } }, 1, []],
    [{ lastErrorObject: { n: 1, upserted: null } }, 0, [null]],
    [{ nMatched: 2, nDeleted: 1, nUpserted: 0 }, 3, []],
    [{ nMatched: 2, nDeleted: 0, nUpserted: 1 }, 2, undefined],
  ];
  for (const [reply, matched, upserted] of cases) assert.deepEqual(outcomeOf(reply), { matched, upserted });
});

test('repeatsAmong compares documents by value', () => {
  assert.equal(repeatsAmong([1, 2, 1, { a: 1 }, { a: 1 }, { a: 2 }]), 2);
});
