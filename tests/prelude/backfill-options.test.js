'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { backfill } = require('../../js-prelude/backfill/backfill.js');

const VALID = { collection: 'users', update() {} };

test('each invalid option is named', async () => {
  const invalid = [
    { batchsize: 1 },
    { collection: 1 },
    { update: {} },
    { filter: [] },
    { batchSize: 1.5 },
    { batchSize: 50_001 },
    { maxRate: 0 },
    { maxLagSeconds: '1' },
  ];
  for (const option of invalid) {
    const message = new RegExp(`^miri.backfill: \`${Object.keys(option)[0]}\``);
    await assert.rejects(backfill({ ...VALID, ...option }, {}, {}, {}), { name: 'TypeError', message });
  }
});

test('a backfill is refused in test(), in a transaction and on another connection', async () => {
  await assert.rejects(backfill(VALID, {}, {}, undefined), /belongs in up\(\) or down\(\)/);
  await assert.rejects(backfill(VALID, {}, {}, { isAtomic: true }), /remove `transaction = true`/);
  const db = { getMongo: () => ({}) };
  await assert.rejects(backfill(VALID, db, { db }, {}), /not on another connection/);
});
