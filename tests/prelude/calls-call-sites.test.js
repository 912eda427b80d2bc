'use strict';
// Tests how an error is traced to the script's line: the call sites, and the frames that are picked from them.

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { IMPLICIT_AWAIT } = require('../../js-prelude/adapter/shell.js');
const { CallSites } = require('../../js-prelude/calls/call-sites.js');
const { traceOf } = require('../../js-prelude/calls/trace.js');

function setUp() {
  const fail = () => Promise.reject(new Error('refused'));
  class Cursor {
    tryNext() {
      return fail();
    }
  }
  class Collection {
    find() {
      return new Cursor();
    }
    insertOne() {
      return fail();
    }
  }
  const [sites, collection] = [new CallSites(), new Collection()];
  sites.watch(collection);
  sites.watch(new Collection());
  return { collection, sitesOf: (promise) => promise.catch((error) => sites.of(error)) };
}

test('a failed call has one site, which names its caller', async () => {
  const { collection, sitesOf } = setUp();
  const insertFromScript = () => collection.insertOne();
  const sites = await sitesOf(insertFromScript());
  assert.equal(sites.length, 1);
  assert.match(sites[0].stack, /insertFromScript/);
});

test("a cursor's error points to where the cursor was opened", async () => {
  const { collection, sitesOf } = setUp();
  const openFromScript = () => collection.find();
  const [site] = await sitesOf(openFromScript().tryNext());
  assert.match(site.stack, /openFromScript/);
});

test('a followed promise keeps its value, its implicit await and a thrown string', async () => {
  const sites = new CallSites();
  const followed = sites.follow(Object.assign(Promise.resolve(5), { [IMPLICIT_AWAIT]: true }));
  assert.deepEqual([followed[IMPLICIT_AWAIT], await followed], [true, 5]);
  assert.equal(await sites.follow(Promise.reject('text')).catch((thrown) => thrown), 'text');
});

const CODE = 'é();\r\nfail();';
const findOrigin = (script) =>
  script === 'script'
    ? { text: `miri();\n${CODE}`, parts: [{ path: 'patch.js', start: 8, code: CODE }] }
    : undefined;
const stackOf = (...frames) => ({ stack: ['Error', ...frames].join('\n    at ') });
const offsetsOf = (error, sites) => traceOf(error, sites, findOrigin).frames.map(({ offset }) => offset);

test("a trace has only the user's frames, as offsets in bytes", () => {
  const trace = traceOf(stackOf('f (driver.js:3:1)', 'script:1:1', 'up (script:3:2)'), [], findOrigin);
  assert.deepEqual(JSON.parse(JSON.stringify(trace)), {
    frames: [{ path: 'patch.js', offset: 8 }],
    code: { 'patch.js': CODE },
  });
});

test("a call's site replaces frames that only awaited it", () => {
  const site = stackOf('script:2:1');
  assert.deepEqual(offsetsOf(stackOf('async up (script:3:1)'), [site]), [0]);
  assert.deepEqual(offsetsOf(stackOf('up (script:3:1)'), [site]), [7, 0]);
});
