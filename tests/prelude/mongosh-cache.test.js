'use strict';

const assert = require('node:assert/strict');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { test } = require('node:test');

const MODULE = require.resolve('../../js-prelude/mongosh/cache.js');

/** Loads the module as a new process would. */
function loadCache() {
  delete require.cache[MODULE];
  return require(MODULE);
}

function setUp(t) {
  const base = (process.env.XDG_CACHE_HOME = fs.mkdtempSync(path.join(os.tmpdir(), 'miri-cache-')));
  t.after(() => fs.rmSync(base, { recursive: true }));
  const [cache, folder] = [loadCache(), path.join(base, 'miri', 'rewritten')];
  return { cache, base, folder, fileOf: (key) => path.join(folder, cache.sha256(key)) };
}

test('a later run reads what was written, from a private file', (t) => {
  const { cache, fileOf } = setUp(t);
  assert.equal(cache.read('key'), undefined);
  assert.equal(cache.write('key', 'żółć'), 'żółć');
  assert.equal(loadCache().read('key'), 'żółć');
  assert.equal(fs.statSync(fileOf('key')).mode & 0o777, 0o600);
});

test('a truncated entry and an entry under another name are ignored', (t) => {
  const { cache, fileOf } = setUp(t);
  cache.write('key', 'text');
  fs.copyFileSync(fileOf('key'), fileOf('other'));
  fs.truncateSync(fileOf('key'), 66);
  assert.deepEqual([cache.read('key'), cache.read('other')], [undefined, undefined]);
});

test('a folder that others can write to is neither read nor written', (t) => {
  const { cache, folder } = setUp(t);
  cache.write('key', 'text');
  fs.chmodSync(folder, 0o777);
  const later = loadCache();
  later.write('other', 'text');
  assert.equal(later.read('key'), undefined);
  assert.equal(fs.readdirSync(folder).length, 1);
});

test('a folder that cannot be made only disables the cache', (t) => {
  const { cache, base } = setUp(t);
  fs.writeFileSync(path.join(base, 'miri'), '');
  assert.deepEqual([cache.write('key', 'text'), cache.read('key')], ['text', undefined]);
});

test('the first write of a run removes entries that are older than 30 days', (t) => {
  const { cache, fileOf } = setUp(t);
  for (const days of [29, 31]) {
    const then = new Date(Date.now() - days * 24 * 3600_000);
    cache.write(`${days}`, 'text');
    fs.utimesSync(fileOf(`${days}`), then, then);
  }
  loadCache().write('new', 'text');
  assert.deepEqual([cache.read('29'), cache.read('31')], ['text', undefined]);
});
