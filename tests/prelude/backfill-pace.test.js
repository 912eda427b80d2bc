'use strict';

const assert = require('node:assert/strict');
const { beforeEach, mock, test } = require('node:test');

// The clock advances only by the pauses. The module reads `setTimeout` as it loads, so this comes first.
let now;
mock.method(performance, 'now', () => now);
mock.method(require('node:timers/promises'), 'setTimeout', async (ms) => void (now += ms));
const { Pace } = require('../../js-prelude/backfill/pace.js');

beforeEach(() => void (now = 0));

const at = (seconds) => new Date(seconds * 1000);
const HELLO = {
  setName: 'rs',
  hosts: ['visible'],
  lastWrite: { lastWriteDate: at(100), majorityWriteDate: at(100) },
};
const secondary = (name, lag) => ({ name, stateStr: 'SECONDARY', optimeDate: at(100 - lag) });

function setUp({ hello = () => ({}), status = () => assert.fail('refused'), maxRate = Infinity }) {
  const [messages, warnings] = [[], []];
  const client = { db: () => ({ command: async ({ isMaster }) => (isMaster ? hello() : status()) }) };
  const pace = new Pace(
    client,
    { maxRate, maxLagSeconds: 30 },
    (message) => messages.push(message),
    (warning) => warnings.push(warning),
  );
  return { pace, messages, warnings };
}

test('each batch waits for the time that the batch before it has used up', async () => {
  const { pace, warnings } = setUp({ maxRate: 100 });
  const times = [];
  for (const count of [50, 200, 1]) times.push(await pace.admit(count).then(() => now));
  assert.deepEqual(times, [0, 500, 2500]);
  assert.deepEqual(warnings, []);
});

test('a backfill pauses while a secondary lags, and says so once', async () => {
  const lags = [40, 35, 30];
  const { pace, messages } = setUp({
    hello: () => HELLO,
    status: () => ({ members: [secondary('visible', lags.shift())] }),
  });
  await pace.admit(1);
  assert.equal(now, 2000);
  assert.deepEqual(messages, [
    { note: 'backfill paused: replication lags by 40 s' },
    { note: 'backfill resumed' },
  ]);
});

test('a hidden secondary may lag, and the lag is checked at most once a second', async () => {
  const status = mock.fn(() => ({ members: [secondary('hidden', now === 0 ? 90 : 0)] }));
  const { pace } = setUp({ hello: () => HELLO, status });
  await pace.admit(1);
  await pace.admit(1);
  assert.deepEqual([now, status.mock.callCount()], [0, 1]);
});

test("without replSetGetStatus, the majority's lag counts", async () => {
  const hello = () => ({
    ...HELLO,
    lastWrite: { lastWriteDate: at(100), majorityWriteDate: at(now === 0 ? 50 : 100) },
  });
  const { pace, warnings } = setUp({ hello });
  await pace.admit(1);
  assert.equal(now, 1000);
  assert.match(warnings[0], /holds only the majority/);
});

test('a mongos gets a warning', async () => {
  const { pace, warnings } = setUp({ hello: () => ({ msg: 'isdbgrid' }) });
  await pace.admit(1);
  assert.match(warnings[0], /a mongos does not tell the lag/);
});

test('the reported total is never below the progress', () => {
  const { pace, messages } = setUp({});
  pace.report('label', 12, 10);
  assert.deepEqual(messages, [{ progress: { label: 'label', done: 12, total: 12 } }]);
});
