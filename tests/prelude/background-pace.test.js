'use strict';

const assert = require('node:assert/strict');
const { beforeEach, mock, test } = require('node:test');

// The clock advances only by the pauses and the batches. The module reads `setTimeout` as it loads.
let now;
mock.method(performance, 'now', () => now);
mock.method(require('node:timers/promises'), 'setTimeout', async (ms) => void (now += ms));
const { Health } = require('../../js-prelude/background/health.js');
const { BackgroundPace } = require('../../js-prelude/background/pace.js');

beforeEach(() => void (now = 0));

const FREE = { isPaused: false, maxRate: null };
const paceWith = (orders = () => FREE, obstacle = () => undefined) =>
  new BackgroundPace({ obstacle: async () => obstacle() }, async (report) => orders(report));

/** Runs batches, and returns the documents that they wrote and the share of the time that they took. */
async function run(pace, batches, { msEach = 0.02, matching = 1, hasCompany = false } = {}) {
  let [documents, working] = [0, 0];
  const started = now;
  for (let batch = 0; batch < batches; batch += 1) {
    await pace.batch(async () => {
      const matched = Math.round(pace.size * matching);
      const ms = 2 + matched * msEach + pace.size * 0.001;
      [now, working, documents] = [now + ms, working + ms, documents + matched];
      const clockBeforeCommit = hasCompany ? 'other' : 'own';
      return { documents: matched, scanned: pace.size, clockBeforeCommit, clockAfterCommit: 'own' };
    });
  }
  return { rate: (documents * 1000) / (now - started), share: working / (now - started) };
}

test('alone, batches grow towards their time and follow each other at once', async () => {
  const pace = paceWith();
  assert.equal((await run(pace, 30)).share, 1);
  assert.ok(pace.size > 6000 && pace.size < 8000, String(pace.size));
});

test('where few documents match, the ranges grow to their limit', async () => {
  const pace = paceWith();
  await run(pace, 30, { matching: 0.001 });
  assert.equal(pace.size, 20_000);
});

test('beside other writers, batches are short and the patch rests', async () => {
  const pace = paceWith();
  await run(pace, 20, { hasCompany: true });
  assert.ok((await run(pace, 20, { hasCompany: true })).share < 0.5);
  assert.ok(pace.size < 2000);
  await run(pace, 20);
  assert.ok((await run(pace, 5)).share > 0.99);
});

test('the patch rests while a deploy runs, and no longer', async () => {
  let isBesideDeploy = true;
  const pace = paceWith(() => ({ ...FREE, isBesideDeploy }));
  assert.ok((await run(pace, 20)).share < 0.3);
  isBesideDeploy = false;
  await run(pace, 10);
  assert.ok((await run(pace, 5)).share > 0.99);
});

test('when its own writes slow down, the patch rests', async () => {
  const pace = paceWith();
  await run(pace, 30);
  assert.ok((await run(pace, 15, { msEach: 0.2 })).share < 0.5);
});

test('the rate is kept, and a new one takes effect', async () => {
  let maxRate = 200;
  const pace = paceWith(() => ({ isPaused: false, maxRate }));
  const slow = (await run(pace, 60)).rate;
  assert.ok(slow > 190 && slow < 210, String(slow));
  maxRate = 5000;
  const fast = (await run(pace, 200)).rate;
  assert.ok(fast > 4500 && fast < 5300, String(fast));
});

test('no batch starts during a pause or an obstacle, and miri is told of the obstacle', async () => {
  const told = new Set();
  const orders = ({ waitsFor }) => (told.add(waitsFor), { isPaused: now < 1000, maxRate: null });
  const pace = paceWith(orders, () => (now < 3000 ? 'lag' : undefined));
  await pace.batch(async () => ({ documents: 1 }));
  assert.deepEqual([now, [...told]], [3000, [undefined, 'lag']]);
});

test('the obstacles are lag, flow control and a dirty cache, as far as the user may see them', async () => {
  const obstacleOf = (lag, status) => {
    const lastWrite = { lastWriteDate: new Date(lag * 1000), majorityWriteDate: new Date(0) };
    const command = async ({ isMaster, serverStatus }) => {
      if (isMaster) return { lastWrite };
      if (serverStatus && status) return status;
      throw Object.assign(new Error('refused'), { name: 'MongoServerError' });
    };
    return new Health({ db: () => ({ command }) }, 30).obstacle();
  };
  const cache = (dirty) => ({
    wiredTiger: { cache: { 'tracked dirty bytes in the cache': dirty, 'maximum bytes configured': 100 } },
  });
  assert.equal(await obstacleOf(30, undefined), undefined);
  assert.match(await obstacleOf(31, undefined), /replication/);
  assert.match(await obstacleOf(0, { flowControl: { isLagged: true } }), /flow control/);
  assert.match(await obstacleOf(0, cache(19)), /dirty cache/);
  assert.equal(await obstacleOf(0, cache(6)), undefined);
});
