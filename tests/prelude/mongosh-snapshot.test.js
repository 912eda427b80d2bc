'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const vm = require('node:vm');
const { ShellSnapshot } = require('../../js-prelude/mongosh/snapshot.js');

const SHELL = `
  globalThis.ObjectId = class {};
  const Collection = class {};
  globalThis.db = new (class { getCollection() { return new Collection(); } })();
  let buffer = 'original';
  Object.defineProperty(globalThis, 'Buffer', { get: () => buffer, set: (value) => (buffer = value) });
  globalThis`;

/** The fake shell is a realm of its own. `saved` stands for mongosh's config file. */
function setUp() {
  const shell = vm.runInNewContext(SHELL);
  const saved = { displayBatchSize: 20 };
  const ioProvider = {
    getConfig: async (key) => saved[key],
    setConfig: async (key, value) => (saved[key] = value),
  };
  const evaluationListener = { ioProvider, setConfig: (key, value) => ioProvider.setConfig(key, value) };
  shell.config = { _instanceState: { evaluationListener } };
  const snapshot = new ShellSnapshot(shell);
  snapshot.take();
  return { shell, snapshot, saved, ioProvider };
}

for (const [name, change, probe] of [
  ['a new global', 'var added = 1', 'typeof added'],
  ['a replaced built-in', 'JSON.stringify = () => 0', 'JSON.stringify(1)'],
  ['a deleted global', 'delete globalThis.ObjectId', 'typeof ObjectId'],
  ['an extended prototype', 'Array.prototype.last = 1', '[].last'],
  ['a property of db', 'db.added = 1', 'db.added'],
  ['a method of all collections', 'db.getCollection().__proto__.added = 1', 'db.getCollection().added'],
  ['a global with a setter', 'Buffer = 1', 'Buffer'],
]) {
  test(`restore reverts ${name}`, async () => {
    const { shell, snapshot } = setUp();
    const before = shell.eval(probe);
    shell.eval(change);
    assert.notEqual(shell.eval(probe), before);
    await snapshot.restore();
    assert.equal(shell.eval(probe), before);
  });
}

test('restore reverts the environment and the working directory', async () => {
  process.env.SNAPSHOT_CHANGED = process.env.SNAPSHOT_DELETED = 'before';
  const [{ snapshot }, before] = [setUp(), [{ ...process.env }, process.cwd()]];
  process.env.SNAPSHOT_CHANGED = process.env.SNAPSHOT_ADDED = 'after';
  delete process.env.SNAPSHOT_DELETED;
  process.chdir('..');
  await snapshot.restore();
  assert.deepEqual([{ ...process.env }, process.cwd()], before);
});

test('only the variables that a module sets as it loads are preserved', async () => {
  const { snapshot } = setUp();
  process.env.SNAPSHOT_OF_SCRIPT = 'set';
  const endPreserving = snapshot.preserveEnvironment();
  process.env.SNAPSHOT_OF_MODULE = 'set';
  endPreserving();
  await snapshot.restore();
  assert.deepEqual([process.env.SNAPSHOT_OF_SCRIPT, process.env.SNAPSHOT_OF_MODULE], [undefined, 'set']);
});

test('config.set lasts for one script, and is never saved', async () => {
  const { snapshot, saved, ioProvider } = setUp();
  await ioProvider.setConfig('displayBatchSize', 1);
  assert.deepEqual([await ioProvider.getConfig('displayBatchSize'), saved.displayBatchSize], [1, 20]);
  await snapshot.restore();
  assert.equal(await ioProvider.getConfig('displayBatchSize'), 20);
});
