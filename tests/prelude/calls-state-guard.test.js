'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { StateGuard } = require('../../js-prelude/calls/state-guard.js');
const { operationOf } = require('./support.js');

const state = {
  records: 'my.log',
  endings: '_lock|_checkpoints',
  projects: 'projects',
  checkpoints: 'my.log_checkpoints',
  unlisted: ['changelog'],
};
const newGuard = () => new StateGuard({ database: 'app', state });

test("a write to miri's collections is refused", async () => {
  const guard = newGuard();
  const commands = [
    ['my.log', { update: 'my.log' }],
    ['projects', { drop: 'projects' }],
    ['my.log_lock', { renameCollection: 'app.users', to: 'app.my.log_lock' }],
    ['my.log', { aggregate: 'users', pipeline: [{ $out: 'my.log' }] }],
  ];
  for (const [name, command] of commands) {
    assert.equal(guard.appliesTo(operationOf(command)), true);
    const message = `${name} holds miri's own state, so a script cannot write to it`;
    await assert.rejects(guard.handle(operationOf(command), assert.fail), { message });
  }
});

test('reads, similar names, other databases and other clients are left alone', () => {
  const operations = [
    operationOf({ find: 'my.log' }),
    ...['my.logs', 'myxlog', 'my.log_lock2', 'changelog'].map((name) => operationOf({ insert: name })),
    operationOf({ insert: 'my.log' }, { database: 'other' }),
    operationOf({ insert: 'my.log' }, { isMiris: false }),
  ];
  assert.deepEqual(
    operations.filter((operation) => newGuard().appliesTo(operation)),
    [],
  );
});

test('checkpoints may be written only while a backfill runs', () => {
  const [guard, write] = [newGuard(), operationOf({ update: state.checkpoints })];
  assert.equal(guard.appliesTo(write), true);
  guard.backfills = 1;
  assert.equal(guard.appliesTo(write), false);
  assert.equal(guard.appliesTo(operationOf({ update: state.records })), true);
});

test("a listing keeps the script's filter, and hides the state of every project", async () => {
  const listing = operationOf(
    { listCollections: 1, filter: { type: 'view' } },
    { server: () => ({ values: ['other'] }) },
  );
  const [own, added] = await newGuard().handle(listing, async ({ command }) => command.filter.$and);
  const names = ['users', 'my.log', 'my.log_lock', 'myxlog', 'other_lock', 'others', 'projects', 'changelog'];
  assert.deepEqual(own, { type: 'view' });
  assert.deepEqual(
    names.filter((name) => !added.name.$not.test(name)),
    ['users', 'myxlog', 'others'],
  );
});
