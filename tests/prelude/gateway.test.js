'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { BSON } = require('mongodb');
const { CursorResponse, ExplainedCursorResponse } = require('mongodb/lib/cmap/wire_protocol/responses.js');
const { Gateway } = require('../../js-prelude/adapter/gateway.js');
const { Namespace } = require('./support.js');

const clientOf = (connectionType, appName) => ({
  options: { appName },
  topology: { s: { servers: new Map([['host', { pool: { options: { connectionType } } }]]) } },
});

/** Returns a gateway in front of a server that replies with the command that it got. */
function setUp() {
  class Connection {
    async command(_, command) {
      return command;
    }
  }
  const gateway = Object.assign(new Gateway(), { appName: 'miri' });
  const client = clientOf(Connection, 'miri');
  gateway.watch(client);
  const send = (options) => new Connection().command(new Namespace('app'), { path: [] }, options);
  return { gateway, client, send };
}

/** Installs stages that each add their name to the command's `path`. */
function addStages(gateway) {
  for (const name of ['undo', 'state', 'trial', 'transaction']) {
    gateway.stages[name] = {
      appliesTo: () => true,
      handle: (operation, forward) =>
        forward(operation.with({ command: { path: [...operation.command.path, name] } })),
    };
  }
}

test('a command passes the stages in their fixed order, once each', async () => {
  const { gateway, client, send } = setUp();
  addStages(gateway);
  gateway.watch(client);
  assert.deepEqual((await send()).path, ['state', 'transaction', 'trial', 'undo']);
});

test('a stage that is absent or does not apply is skipped', async () => {
  const { gateway, send } = setUp();
  addStages(gateway);
  gateway.stages.state = undefined;
  gateway.stages.trial.appliesTo = () => false;
  assert.deepEqual((await send()).path, ['transaction', 'undo']);
});

test('the observer sees the command as the script sent it', async () => {
  const { gateway, send } = setUp();
  const observed = [];
  addStages(gateway);
  gateway.observer = ({ command }) => observed.push(command);
  await send();
  assert.deepEqual(observed, [{ path: [] }]);
});

test('a stage that throws rejects the command', async () => {
  const { gateway, send } = setUp();
  gateway.stages.state = { appliesTo: () => assert.fail('refused') };
  await assert.rejects(send(), /refused/);
});

test('internal commands pass only the transaction, and the stages return after a failure', async () => {
  const { gateway, send } = setUp();
  addStages(gateway);
  const work = async () => assert.fail(String((await send()).path));
  await assert.rejects(gateway.runInternal(work), { message: 'transaction' });
  assert.equal((await send()).path.length, 4);
});

test("a monitor's streaming hello passes no stage", async () => {
  const { gateway, send } = setUp();
  addStages(gateway);
  assert.deepEqual((await send({ exhaustAllowed: true })).path, []);
});

test("an operation has a client only if that is miri's", async () => {
  const { gateway, client, send } = setUp();
  const clients = [];
  gateway.observer = (operation) => clients.push(operation.client);
  await send();
  await send({ session: { client: { options: { appName: 'script' } }, inTransaction: () => false } });
  assert.deepEqual(clients, [client, undefined]);
});

test('a driver that uses callbacks gets its reply through the callback', async () => {
  class Connection {
    command(_, command, __, callback) {
      callback(undefined, command);
    }
  }
  const gateway = new Gateway();
  gateway.watch(clientOf(Connection, ''));
  addStages(gateway);
  const reply = await new Promise((resolve) => {
    new Connection().command(new Namespace('app'), { path: [] }, {}, (_, answer) => resolve(answer));
  });
  assert.equal(reply.path.length, 4);
});

test('a driver without a connection class cannot be watched', () => {
  assert.equal(new Gateway().watch({ topology: {} }), false);
});

/** Returns what a driver gets through the gateway, when it wants the server's reply as a `Reply`. */
function replyAs(Reply, content) {
  class Connection {
    async command() {
      return new Reply(BSON.serialize(content));
    }
  }
  new Gateway().watch(clientOf(Connection, 'miri'));
  return new Connection().command(new Namespace('app'), { find: 'users' }, {}, Reply);
}

test('the reply of a cursor keeps nothing of the documents that were read from it', async () => {
  const documents = [{ _id: 1 }, { _id: 2 }];
  const reply = await replyAs(CursorResponse, { ok: 1, cursor: { id: 0n, firstBatch: documents } });
  assert.deepEqual([reply.shift(), reply.shift(), reply.shift()], [...documents, null]);
  assert.deepEqual(Object.keys(reply.batch.cache), []);
});

test('the reply to an explain, which has no batch, can still be read', async () => {
  const reply = await replyAs(ExplainedCursorResponse, { ok: 1, queryPlanner: {} });
  assert.deepEqual(reply.shift(), { ok: 1, queryPlanner: {} });
});
