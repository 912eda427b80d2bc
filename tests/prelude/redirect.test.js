'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { Redirect } = require('../../js-prelude/trial/redirect.js');
const { BSON, IN_TRANSACTION, operationOf, withoutMaps } = require('./support.js');

/** The fake miri has a copy of every collection but `uncopied`. */
function setUp() {
  const questions = [];
  const ask = async (question) => {
    const { database, collection } = question;
    questions.push(question);
    return collection === 'uncopied'
      ? { database, collection }
      : { database: 'copies', collection: `${collection}2` };
  };
  const redirect = new Redirect({ maxDocuments: 10 }, ask, BSON);
  const send = (command, options) =>
    redirect.handle(operationOf(command, options), async (sent) => ({
      ...withoutMaps(sent.command),
      $db: sent.database,
    }));
  return { redirect, questions, send };
}

test('a write goes to the copy without waiting for a majority, and miri learns its filter', async () => {
  const { send, questions } = setUp();
  const deletes = [{ q: { kind: 'a' } }];
  assert.deepEqual(await send({ delete: 'users', deletes }), {
    delete: 'users2',
    deletes,
    writeConcern: { w: 1 },
    $db: 'copies',
  });
  const sent = { json: { delete: 'users', deletes, documents: [] } };
  assert.deepEqual(questions, [
    { op: 'route', database: 'app', collection: 'users', access: 'write', sent, inserts: 0 },
  ]);
});

test('miri learns how many documents an insert has, but not their values', async () => {
  const { send, questions } = setUp();
  await send({ insert: 'users', documents: [{ a: 1 }, { a: 2 }] });
  assert.deepEqual([questions[0].inserts, questions[0].sent.json.documents], [2, []]);
});

test('concerns are left alone inside a transaction', async () => {
  const command = { update: 'users', readConcern: { level: 'local' } };
  assert.equal((await setUp().send(command)).readConcern, undefined);
  assert.deepEqual(await setUp().send(command, { options: IN_TRANSACTION }), {
    ...command,
    update: 'users2',
    $db: 'copies',
  });
});

test('a drop empties the copy, an index loses its TTL, and collMod does nothing', async () => {
  const { send } = setUp();
  const dropped = await send({ drop: 'users' });
  assert.deepEqual([dropped.delete, dropped.deletes], ['users2', [{ q: {}, limit: 0 }]]);
  const { indexes } = await send({
    createIndexes: 'users',
    indexes: [{ key: { at: 1 }, expireAfterSeconds: 1 }],
  });
  assert.deepEqual(indexes, [{ key: { at: 1 } }]);
  assert.deepEqual(await send({ collMod: 'users' }), { ping: 1, $db: 'app' });
});

test('$out and $merge write a limited number of documents to a copy', async () => {
  const into = { db: 'copies', coll: 'b2' };
  const pipelineOf = async (stage) => (await setUp().send({ aggregate: 'a', pipeline: [stage] })).pipeline;
  assert.deepEqual(await pipelineOf({ $out: 'b' }), [{ $limit: 11 }, { $out: into }]);
  assert.deepEqual(await pipelineOf({ $merge: 'b' }), [{ $limit: 11 }, { $merge: { into } }]);
  assert.deepEqual(await pipelineOf({ $merge: { into: 'b', on: 'k' } }), [
    { $limit: 11 },
    { $merge: { into, on: 'k' } },
  ]);
});

test("joins are redirected at any depth, and the script's pipeline is not changed", async () => {
  const pipelineWith = (from, union) => [
    { $facet: { one: [{ $lookup: { from, pipeline: [{ $unionWith: union }] } }] } },
  ];
  const pipeline = pipelineWith('b', 'c');
  assert.deepEqual(
    (await setUp().send({ aggregate: 'a', pipeline })).pipeline,
    pipelineWith('b2', { coll: 'c2' }),
  );
  assert.deepEqual(pipeline, pipelineWith('b', 'c'));
});

test('a command that cannot go to a copy is refused, and miri is told why', async () => {
  const cases = [
    ['it sends the command `dropDatabase`', { dropDatabase: 1 }],
    ['it sends the command `create`', { create: 'view', viewOn: 'a' }],
    ['it writes a time series', { aggregate: 'a', pipeline: [{ $out: { coll: 'b', timeseries: {} } }] }],
    ['it joins collections of another database', { aggregate: 'a', pipeline: [{ $unionWith: 'uncopied' }] }],
    ['it opens a connection of its own', { find: 'a' }, { isMiris: false }],
  ];
  for (const [why, command, options] of cases) {
    const { redirect, send, questions } = setUp();
    assert.equal(redirect.appliesTo({ command }), true);
    await assert.rejects(send(command, options), { message: why });
    assert.deepEqual(questions.at(-1), { op: 'refuse', why });
  }
});

test('after the trial, commands are refused without asking miri', async () => {
  const { redirect, send, questions } = setUp();
  redirect.close();
  await assert.rejects(send({ insert: 'users' }), /the trial has ended/);
  assert.deepEqual(questions, []);
});

test('a ping is not redirected, but proves that the driver is intercepted', () => {
  const { redirect } = setUp();
  assert.equal(redirect.hasSeenPing, false);
  assert.equal(redirect.appliesTo({ command: { ping: 1 } }), false);
  assert.equal(redirect.hasSeenPing, true);
});
