'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { Gateway } = require('../../js-prelude/adapter/gateway.js');
const { inTransaction } = require('../../js-prelude/calls/transaction.js');
const { IN_TRANSACTION, operationOf, serverError } = require('./support.js');

const ENTRY = { _id: 1, transaction: { stores: { _id: 'patch' }, deletes: ['old'] } };
const TRANSIENT = 'TransientTransactionError';

/**
 * Runs `script({ send, isRetry, client })` in a transaction of a fake client. `send` passes a command through the
 * transaction's stage. The result has a `log` of what the client did.
 */
async function run(script, { entry = ENTRY, commitErrors = [] } = {}) {
  const [log, errors] = [[], []];
  const logging = (text) => async () => void log.push(text);
  const session = () => ({
    startTransaction: logging('start'),
    async commitTransaction() {
      log.push('commit');
      if (commitErrors.length > 0) throw commitErrors.shift();
    },
    endSession: logging('end'),
  });
  const collection = (name) => ({
    findOne: async () => entry,
    updateOne: logging(`update ${name}`),
    replaceOne: logging(`replace ${name}`),
    deleteMany: logging(`delete ${name}`),
  });
  const client = Object.create({ s: {}, startSession: session, db: () => ({ collection }) });
  const activity = {
    gateway: new Gateway(),
    fail: (error) => errors.push(error),
    async run(work) {
      await work().catch((error) => errors.unshift(error));
      return { errors: errors.splice(0) };
    },
  };
  const send = (command, server, options = IN_TRANSACTION) =>
    activity.gateway.stages.transaction.handle(operationOf(command, { options, server }), (sent) =>
      sent.send(),
    );
  const attempt = (isRetry) =>
    activity.run(async () => (log.push('script'), script({ send, isRetry, client })));
  const names = { run: 'run', journal: 'journal', records: 'records' };
  const result = await inTransaction({ client, database: 'app', names, activity, attempt });
  assert.equal(activity.gateway.stages.transaction, undefined);
  return { ...result, log, count: (text) => log.filter((line) => line === text).length };
}

const failing =
  (...args) =>
  () =>
    Promise.reject(serverError(...args));

test('the record changes in the same transaction as the script', async () => {
  const { log, errors } = await run(() => {});
  assert.deepEqual(log, [
    'start',
    'update journal',
    'replace records',
    'delete records',
    'script',
    'commit',
    'end',
  ]);
  assert.deepEqual(errors, []);
});

test('the script does not run if another run has taken over', async () => {
  const { log, errors } = await run(() => {}, { entry: null });
  assert.deepEqual(log, ['start', 'end']);
  assert.match(errors[0].message, /another run has taken over/);
});

test('a conflict runs the script again, and any other error does not', async () => {
  const conflict = await run(
    ({ send, isRetry }) => isRetry || send({ insert: 'a' }, failing(112, TRANSIENT)),
  );
  assert.deepEqual([conflict.count('script'), conflict.count('commit'), conflict.errors], [2, 1, []]);
  const refused = await run(({ send }) => send({ create: 'a' }, failing(263)));
  assert.deepEqual([refused.count('script'), refused.count('commit')], [1, 0]);
  assert.match(refused.note, /allows that in no transaction/);
});

test('a transaction that the server ends twice is too large', async () => {
  const { count, note } = await run(({ send }) => send({ insert: 'a' }, failing(251, TRANSIENT)));
  assert.equal(count('script'), 2);
  assert.match(note, /use miri.backfill/);
});

test('a commit with an unknown result is repeated without the script', async () => {
  const { count, errors } = await run(() => {}, {
    commitErrors: [serverError(91, 'UnknownTransactionCommitResult')],
  });
  assert.deepEqual([count('script'), count('commit'), errors], [1, 2, []]);
});

test('a write error that the script ignored is reported as the cause of the failed commit', async () => {
  const server = () => ({ writeErrors: [{ code: 11000, errmsg: 'duplicate' }] });
  const { errors, note } = await run(({ send }) => send({ insert: 'a' }, server), {
    commitErrors: [serverError(251, TRANSIENT)],
  });
  assert.deepEqual(
    errors.map(({ code }) => code),
    [11000],
  );
  assert.match(note, /the script caught this error/);
});

test('a write outside the transaction or with its own concern fails the call, even if caught', async () => {
  const writes = [
    [{ insert: 'a' }, assert.fail, {}],
    [{ insert: 'a', writeConcern: { w: 2 } }, assert.fail],
  ];
  for (const args of writes) {
    const { errors, count } = await run(({ send }) => send(...args).catch(() => {}));
    assert.match(errors[0].message, /cannot write on another connection, or with concerns of its own/);
    assert.equal(count('commit'), 0);
  }
});

test('a majority concern is removed, and a listing runs outside the transaction in one batch', async () => {
  const received = [];
  const server = (command, _, { session }) => void received.push([command, Boolean(session)]);
  await run(async ({ send }) => {
    await send({ insert: 'a', writeConcern: { w: 'majority' } }, server);
    await send({ listIndexes: 'a', cursor: {} }, server);
  });
  assert.deepEqual(received, [
    [{ insert: 'a' }, true],
    [{ listIndexes: 'a', cursor: { batchSize: 1e6 } }, false],
  ]);
});

test('implicit sessions join the transaction, and a script cannot start its own', async () => {
  const { errors, count } = await run(async ({ client }) => {
    await client.startSession({ explicit: false }).endSession();
    client.startSession();
  });
  assert.match(errors[0].message, /cannot start a session/);
  assert.equal(count('end'), 1);
});
