'use strict';
// Tests the checkpoint, and the two writers that advance it.

const assert = require('node:assert/strict');
const { createHash } = require('node:crypto');
const { test } = require('node:test');
const { Checkpoint } = require('../../js-prelude/backfill/checkpoint.js');
const { guardedWriter } = require('../../js-prelude/backfill/guarded.js');
const { transactionWriter } = require('../../js-prelude/backfill/transaction.js');
const { Writes } = require('../../js-prelude/backfill/writes.js');
const { Codec } = require('../../js-prelude/bson/codec.js');
const { BSON, bytesOf, serverError } = require('./support.js');

const codec = new Codec(BSON);

/** A collection that holds one checkpoint. */
class Checkpoints {
  async updateOne(filter, { $set, $setOnInsert }) {
    if ($setOnInsert) return void (this.state ??= $setOnInsert.state);
    if (filter['state.revision'] !== this.state.revision) return { matchedCount: 0 };
    this.state = $set.state;
    return { matchedCount: 1 };
  }

  async findOne() {
    return bytesOf({ state: this.state });
  }
}

async function load(collection) {
  const checkpoint = new Checkpoint(collection, { _id: 'one' }, codec);
  await checkpoint.load();
  return checkpoint;
}

/** `errorsOf(ids)` gives the write errors of a bulk, or throws. */
async function jobWith({ errorsOf = () => [], commitTransaction = () => {} } = {}) {
  const [bulks, warnings] = [[], []];
  async function bulkWrite(operations) {
    bulks.push(operations.map(({ updateOne }) => updateOne.filter._id));
    const errors = errorsOf(bulks.at(-1));
    return { matchedCount: operations.length - errors.length, getWriteErrors: () => errors };
  }
  return {
    bulks,
    warnings,
    codec,
    client: { startSession: () => ({ startTransaction() {}, commitTransaction, endSession() {} }) },
    checkpoint: await load(new Checkpoints()),
    read: async (ids) => ids.map((_id) => bytesOf({ _id })),
    writes: new Writes(
      { bulkWrite },
      () => ({ $inc: { n: 1 } }),
      codec,
      () => {},
    ),
    warn: (warning) => warnings.push(warning),
  };
}

const progressOf = ({ checkpoint: { state } }) => [state.after, state.read, state.updated];

test('a checkpoint comes back with the exact types of its _ids', async () => {
  const collection = new Checkpoints();
  const saved = await load(collection);
  await saved.save({ after: [new BSON.Double(5)], read: 3, pending: [[new BSON.BSONSymbol('a'), 'digest']] });
  assert.deepEqual(bytesOf((await load(collection)).state), bytesOf(saved.state));
});

test('of two workers with the same revision, only the first can save', async () => {
  const collection = new Checkpoints();
  const [first, second] = [await load(collection), await load(collection)];
  await first.save({ read: 1 });
  await assert.rejects(second.save({ read: 2 }), /another run has taken over/);
  assert.deepEqual([collection.state.read, second.state.read], [1, 0]);
});

test('a transaction that conflicts is retried in smaller parts', async () => {
  const errorsOf = (ids) =>
    ids.length > 2 ? assert.fail(serverError(112, 'TransientTransactionError')) : [];
  const job = await jobWith({ errorsOf });
  const write = await transactionWriter(job);
  await write([1, 2, 3, 4]);
  assert.deepEqual(job.bulks, [
    [1, 2, 3, 4],
    [1, 2],
    [3, 4],
  ]);
  assert.deepEqual(progressOf(job), [[4], 4, 4]);
});

test('a batch whose commit lost its reply is not written twice', async () => {
  const job = await jobWith({
    commitTransaction: () => Promise.reject(serverError(91, 'UnknownTransactionCommitResult')),
  });
  const write = await transactionWriter(job);
  await write([1, 2]);
  assert.deepEqual(job.bulks, [[1, 2]]);
});

test('without transactions, only a document that changed is written again', async () => {
  const job = await jobWith({
    errorsOf: (ids) => (ids.length > 1 ? [{ index: 1, errmsg: "can't $divide by zero" }] : []),
  });
  const write = await guardedWriter(job);
  await write([1, 2, 3]);
  assert.deepEqual(job.bulks, [[1, 2, 3], [2]]);
  assert.deepEqual(progressOf(job), [[3], 3, 3]);
});

test('after an interruption, failed and unchanged documents are written, and changed ones are named', async () => {
  const digestOf = (document) => createHash('sha1').update(bytesOf(document)).digest('base64');
  const job = await jobWith();
  await job.checkpoint.save({
    pending: [
      [1, ''],
      [2, digestOf({ _id: 2 })],
      [3, digestOf({ _id: 3, n: 0 })],
    ],
  });
  await guardedWriter(job);
  assert.deepEqual(job.bulks, [[1, 2]]);
  assert.match(job.warnings[0], /took 1 changed documents .* _id: 3$/);
});
