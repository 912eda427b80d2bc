'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { identify } = require('../../js-prelude/backfill/identity.js');

const HOUR = 3600_000;
const original = () => ({ $set: { a: 1 } });
const edited = () => ({ $set: { b: 2 } });

/** Starts an attempt of a step, and returns a function that identifies each of its backfills. */
function attempt(earlier = []) {
  const collection = { find: () => ({ toArray: async () => earlier }) };
  const step = { resume: 'step', backfills: [] };
  return (filter, update = original) => identify(collection, step, { place: 'users', filter, update });
}

/** Returns the checkpoint that a first attempt leaves. */
async function checkpointOf(filter, { finished = false, revision = 1, ...more } = {}) {
  return { ...(await attempt()(filter)), state: { revision, finished }, ...more };
}

test('equal backfills of one attempt get checkpoints of their own, and find them again in order', async () => {
  const first = attempt();
  const earlier = [await first({}), await first({})];
  assert.match(earlier[0]._id, /^step\/users\/[0-9a-f]{16}\/0$/);
  assert.equal(earlier[1]._id, earlier[0]._id.replace(/0$/, '1'));
  const retry = attempt(earlier);
  assert.deepEqual(
    [(await retry({}))._id, (await retry({}))._id],
    earlier.map(({ _id }) => _id),
  );
});

test('formatting and comments do not change the identity', async () => {
  const reformatted = new Function('return () => ( /* why */ {"$set":{a:1,},} )')();
  assert.equal((await attempt()({}, reformatted))._id, (await attempt()({}))._id);
});

test("a filter's values and field names are not stored", async () => {
  assert.doesNotMatch(JSON.stringify(await attempt()({ token: 'secret' })), /secret|token/);
});

test('a date that has advanced with the clock resumes, and any other date is refused', async () => {
  const before = (time) => ({ at: { $lt: new Date(time) } });
  const anHourAgo = Date.now() - HOUR;
  const earlier = await checkpointOf(before(anHourAgo), { clock: [anHourAgo, anHourAgo] });
  assert.equal((await attempt([earlier])(before(Date.now())))._id, earlier._id);
  await assert.rejects(attempt([earlier])(before(Date.now() + HOUR)), /might update documents twice/);
});

test('another filter is refused only if the earlier backfill has written', async () => {
  await assert.rejects(attempt([await checkpointOf({ a: null })])({ b: null }), /with another filter/);
  const unstarted = await checkpointOf({ a: null }, { revision: 0 });
  assert.notEqual((await attempt([unstarted])({ b: null }))._id, unstarted._id);
});

test('after a finished backfill, only one for other documents is new', async () => {
  const earlier = await checkpointOf({ tenant: 'a' }, { finished: true });
  assert.notEqual((await attempt([earlier])({ tenant: 'b' }))._id, earlier._id);
  await assert.rejects(attempt([earlier])({ region: 'b' }), /with another filter/);
});

test('an edited backfill resumes only if the user chose that', async () => {
  const earlier = await checkpointOf({});
  await assert.rejects(attempt([earlier])({}, edited), /miri repair/);
  assert.equal((await attempt([{ ...earlier, mended: true }])({}, edited))._id, earlier._id);
});

test('an edited backfill is told apart by its filter, or else refused', async () => {
  const earlier = [
    await checkpointOf({ a: null }, { mended: true }),
    await checkpointOf({ b: null }, { mended: true }),
  ];
  assert.equal((await attempt(earlier)({ b: null }, edited))._id, earlier[1]._id);
  await assert.rejects(attempt(earlier)({ c: null }, edited), /cannot tell which of 2/);
});
