'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { promisify } = require('node:util');
const { UnawaitedWork } = require('../../js-prelude/calls/unawaited.js');
const { Timers } = require('../../js-prelude/calls/timers.js');

function setUp(t) {
  const shell = {};
  const timers = new Timers(shell);
  t.after(() => timers.cancelAfter(-Infinity));
  return { shell, timers };
}

test('intervals and late timeouts are cancelled, and a timeout that is due soon still fires', async (t) => {
  const { shell, timers } = setUp(t);
  shell.setInterval(assert.fail, 1);
  shell.setTimeout(assert.fail, 60_000);
  const soon = new Promise((resolve) => shell.setTimeout(resolve, 5, 'argument'));
  assert.deepEqual(timers.cancelAfter(performance.now() + 2000), { cancelled: 2, waiting: 1 });
  assert.equal(await soon, 'argument');
});

test('a timer that the script has cleared is not reported', (t) => {
  const { shell, timers } = setUp(t);
  clearInterval(shell.setInterval(assert.fail, 1));
  assert.deepEqual(timers.cancelAfter(0), { cancelled: 0, waiting: 0 });
});

test("the timers of Node's modules are tracked too", (t) => {
  const { timers } = setUp(t);
  timers.modules.get('timers').setTimeout(assert.fail, 60_000);
  void timers.modules.get('timers/promises').setTimeout(60_000);
  assert.deepEqual(timers.cancelAfter(0), { cancelled: 2, waiting: 0 });
});

test('setTimeout can still be promisified', async (t) => {
  assert.equal(await promisify(setUp(t).shell.setTimeout)(1, 'value'), 'value');
});

test('an async function counts as unawaited work until it ends or is abandoned', () => {
  const shell = {};
  const unawaited = new UnawaitedWork(shell);
  unawaited.abandon();
  const end = shell.__miriBeginAsync();
  assert.equal(unawaited.isBusy, true);
  end();
  assert.equal(unawaited.isBusy, false);
  shell.__miriBeginAsync();
  unawaited.abandon();
  assert.equal(unawaited.isBusy, false);
});
