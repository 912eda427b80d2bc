'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { CommandLog } = require('../../js-prelude/calls/command-log.js');

async function summaryOf(commands, reply = {}, isInBackfill = false) {
  const log = new CommandLog('checkpoints', () => isInBackfill);
  const settled = reply instanceof Error ? Promise.reject(reply) : Promise.resolve(reply);
  for (const command of commands) log.note({ database: 'app', command }, settled);
  await settled.catch(() => {});
  return log.summary();
}

test('a shape has names but no values, and is logged once', async () => {
  const update = (value) => ({
    update: 'users',
    updates: [{ q: { token: value }, u: { $rename: { a: 'b' } }, upsert: true }],
  });
  const { commands } = await summaryOf([update('secret'), update(7)]);
  assert.deepEqual(commands, [{ ...update(null), $db: 'app' }]);
});

test('a bulkWrite is logged as the older commands', async () => {
  const ops = [
    { insert: 0, document: { a: 1 } },
    { delete: 1, filter: { b: 1 } },
  ];
  const { commands } = await summaryOf([{ bulkWrite: 1, ops, nsInfo: [{ ns: 'x.a' }, { ns: 'y.b' }] }]);
  assert.deepEqual(commands, [
    { insert: 'a', $db: 'x' },
    { delete: 'b', $db: 'y', deletes: [{ q: { b: null }, limit: null }] },
  ]);
});

test('the log stops at 200 shapes', async () => {
  const finds = Array.from({ length: 300 }, (_, n) => ({ find: `c${n}` }));
  assert.equal((await summaryOf(finds)).commands.length, 200);
});

const UPDATE_MANY = { update: 'a', updates: [{ multi: true }] };
const FAILED = { n: 0, nModified: 0, writeErrors: [{}] };

// The last two columns are `changedData` and `changedDocuments`.
for (const [name, command, reply, ...expected] of [
  ['a read', { find: 'a' }, {}, false, false],
  ['a new index', { createIndexes: 'a' }, {}, false, false],
  ['a checkpoint', { update: 'checkpoints' }, { nModified: 1 }, false, false],
  ['an insert', { insert: 'a' }, { n: 1 }, true, false],
  ['an update', UPDATE_MANY, { n: 1, nModified: 1 }, true, true],
  ['an update that modified nothing', UPDATE_MANY, { n: 1, nModified: 0 }, false, false],
  ['an upsert', UPDATE_MANY, { n: 1, nModified: 0, upserted: [{}] }, true, false],
  [
    'an upsert by findAndModify',
    { findAndModify: 'a' },
    { lastErrorObject: { n: 1, updatedExisting: false, upserted: 1 } },
    true,
    false,
  ],
  ['an unacknowledged delete', { delete: 'a' }, {}, true, true],
  ['a failed updateMany', UPDATE_MANY, FAILED, false, true],
  ['a failed updateOne', { update: 'a', updates: [{}] }, FAILED, false, false],
  ['an update without a reply', UPDATE_MANY, new Error('lost'), false, true],
  ['a drop', { drop: 'a' }, {}, true, true],
]) {
  test(`what ${name} changes`, async () => {
    const { changedData, changedDocuments } = await summaryOf([command], reply);
    assert.deepEqual([changedData, changedDocuments], expected);
  });
}

test("a backfill's updates change data, but do not make a retry unsafe", async () => {
  const { changedData, changedDocuments } = await summaryOf([UPDATE_MANY], { nModified: 1 }, true);
  assert.deepEqual([changedData, changedDocuments], [true, false]);
});
