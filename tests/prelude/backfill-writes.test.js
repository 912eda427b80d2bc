'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { Writes } = require('../../js-prelude/backfill/writes.js');
const { Codec } = require('../../js-prelude/bson/codec.js');
const { BSON, bytesOf } = require('./support.js');

const DOCUMENTS = [1, 2, 3].map((_id) => bytesOf({ _id }));
const touch = () => ({ $set: { done: true } });

function setUp(update, writeErrors = []) {
  const [bulks, notes] = [[], []];
  async function bulkWrite(operations) {
    bulks.push(operations.map(({ updateOne }) => updateOne.filter._id));
    const result = {
      matchedCount: operations.length - writeErrors.length,
      getWriteErrors: () => writeErrors,
    };
    if (writeErrors.length > 0) throw Object.assign(new Error('refused'), { writeErrors, result });
    return result;
  }
  const writes = new Writes({ collectionName: 'users', bulkWrite }, update, new Codec(BSON), (_, note) =>
    notes.push(note),
  );
  return { writes, bulks, notes };
}

test('a document is skipped if update returns nothing, also from a promise', async () => {
  const { writes } = setUp(async ({ _id }) => [undefined, null, touch()][_id - 1]);
  const planned = await writes.plan(DOCUMENTS, () => ({ guard: true }));
  assert.deepEqual(planned, [
    { filter: { _id: 3, guard: true }, update: touch(), document: DOCUMENTS[2], uncounted: 0 },
  ]);
});

test('a result that is no update is refused, with the _id of its document', async () => {
  for (const result of [{ name: 'a' }, {}, [], false]) {
    const { writes, notes } = setUp(() => result);
    await assert.rejects(writes.plan(DOCUMENTS), /must return an update/);
    assert.deepEqual(notes, ['at the document of users with _id: 1']);
  }
});

test("a number in the function's source stays an integer beside an equal stored double", async () => {
  const { writes } = setUp(({ price }) => ({ $set: { copy: price, version: 5 } }));
  const [{ update }] = await writes.plan([bytesOf({ _id: 1, price: new BSON.Double(5) })]);
  assert.deepEqual(bytesOf(update), bytesOf({ $set: { copy: new BSON.Double(5), version: 5 } }));
});

test('bulks are split by the bytes that the driver does not count', async () => {
  const { writes, bulks } = setUp(touch);
  const planned = await writes.plan(DOCUMENTS);
  await writes.send(planned, { ordered: true });
  const { matched } = await writes.send(
    planned.map((write) => ({ ...write, uncounted: 5 << 20 })),
    { ordered: true },
  );
  assert.deepEqual(bulks, [[1, 2, 3], [1, 2], [3]]);
  assert.equal(matched, 3);
});

test('an unordered bulk returns its refused writes, and an ordered one throws', async () => {
  const { writes, notes } = setUp(touch, [{ index: 1 }]);
  const planned = await writes.plan(DOCUMENTS);
  assert.deepEqual(await writes.send(planned, { ordered: false }), {
    matched: 2,
    refused: [{ write: planned[1], cause: { index: 1 } }],
  });
  await assert.rejects(writes.send(planned, { ordered: true }), /refused/);
  assert.deepEqual(notes, ['at the document of users with _id: 2']);
});
