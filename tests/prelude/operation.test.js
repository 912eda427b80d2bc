'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { RefusedWrite, addToCount } = require('../../js-prelude/adapter/operation.js');
const { BSON, IN_TRANSACTION, bytesOf, operationOf } = require('./support.js');

test("miri's own commands use the script's session only inside a transaction", async () => {
  const server = (_, database, { session }) => ({ database, session });
  const run = (options) => operationOf({}, { options, server }).run('other', { ping: 1 });
  assert.deepEqual(await run(IN_TRANSACTION), { database: 'other', ...IN_TRANSACTION });
  assert.equal((await run({ session: { inTransaction: () => false } })).session, undefined);
});

test('write errors of an own command are thrown, with the count of what was written', async () => {
  const server = () => ({ n: 2, writeErrors: [{ code: new BSON.Int32(11000), errmsg: 'duplicate' }] });
  const error = await operationOf({}, { server })
    .run('app', { insert: 'a' })
    .catch((thrown) => thrown);
  assert.ok(error instanceof RefusedWrite);
  assert.deepEqual([error.message, error.code, error.written], ['duplicate', 11000, 2]);
});

test('batches follows a cursor to its end, and skips empty batches', async () => {
  const cursors = [
    { id: 9, firstBatch: [1] },
    { id: 9, nextBatch: [] },
    { id: 0, nextBatch: [2, 3] },
  ];
  const operation = operationOf({}, { server: () => ({ cursor: cursors.shift() }) });
  const batches = [];
  for await (const batch of operation.batches('app', { find: 'a' })) batches.push(batch);
  assert.deepEqual(batches, [[1], [2, 3]]);
  assert.deepEqual(operation.sent[1], { getMore: 9, collection: 'a', batchSize: 1000 });
});

/** Returns an insert as newer drivers send it, whose object the script has changed since it was serialized. */
function serializedInsertOf(document) {
  const documents = { documents: [{ _id: 'changed' }], chunks: [Buffer.alloc(0), bytesOf(document)] };
  const operation = operationOf({ insert: 'a', documents });
  operation.args[3] = class Reply {
    static make() {}
    constructor(bytes) {
      this.toObject = (options) => BSON.deserialize(bytes, options);
    }
  };
  return operation;
}

test('a list is read from its serialized bytes, not from objects that the script has changed', () => {
  const operation = serializedInsertOf({ a: 'b', _id: 'sent' });
  assert.deepEqual(operation.list('documents'), [{ a: 'b', _id: 'sent' }]);
  assert.deepEqual(operation.list('documents', '_id'), [{ _id: 'sent' }]);
});

test('an _id of MinKey is read from a serialized insert', () => {
  const _id = new BSON.MinKey();
  assert.deepEqual(serializedInsertOf({ _id }).list('documents', '_id'), [{ _id }]);
});

test('w: 0 is unacknowledged, in the command or in the options', () => {
  const concern = { writeConcern: { w: 0 } };
  assert.equal(operationOf({ insert: 'a' }).isAcknowledged, true);
  assert.equal(operationOf({ insert: 'a', ...concern }).isAcknowledged, false);
  assert.equal(operationOf({ insert: 'a' }, { options: concern }).isAcknowledged, false);
});

test('addToCount keeps the type of the count, in objects and in bytes', () => {
  for (const make of [Number, (n) => new BSON.Int32(n), (n) => new BSON.Long(n)]) {
    const [decoded, raw] = [{ n: make(2) }, { bson: bytesOf({ ok: 1, n: make(2) }) }];
    addToCount(decoded, 3);
    addToCount(raw, 3);
    assert.deepEqual(decoded.n, make(5));
    assert.deepEqual(raw.bson, bytesOf({ ok: 1, n: make(5) }));
  }
});
