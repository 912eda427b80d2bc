'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const commands = require('../../js-prelude/adapter/commands.js');

const { mayWrite, nameOf, partsOfBulkWrite, writtenBy } = commands;
const at = (database, collection) => ({ database, collection });

test('a command is named by its first key, in lower case', () => {
  assert.equal(nameOf({ findAndModify: 'a', update: {} }), 'findandmodify');
  assert.equal(nameOf({}), '');
});

test('reads, descriptions and maintenance do not write', () => {
  for (const name of ['find', 'getMore', 'listIndexes', 'isMaster', 'compact', 'commitTransaction'])
    assert.equal(mayWrite({ [name]: 'a' }), false, name);
  assert.equal(mayWrite({ aggregate: 'a', pipeline: [{ $match: {} }] }), false);
  assert.equal(mayWrite({ mapReduce: 'a', out: { inline: 1 } }), false);
});

test('writes, definitions and unknown commands may write', () => {
  for (const name of [...commands.DOCUMENT_WRITES, ...commands.DEFINITIONS, 'drop', 'somethingNew'])
    assert.equal(mayWrite({ [name]: 'a' }), true, name);
  assert.equal(mayWrite({ aggregate: 'a', pipeline: [new Map([['$out', 'b']])] }), true);
  assert.equal(mayWrite({ mapReduce: 'a', out: 'b' }), true);
});

test('writtenBy finds the collection in each form of $out and $merge', () => {
  const outputOf = (stage) => writtenBy('app', { aggregate: 'a', pipeline: [{ $match: {} }, stage] });
  assert.deepEqual(outputOf({ $out: 'b' }), [at('app', 'b')]);
  assert.deepEqual(outputOf({ $out: { db: 'other', coll: 'b' } }), [at('other', 'b')]);
  assert.deepEqual(outputOf({ $merge: { into: 'b' } }), [at('app', 'b')]);
  assert.deepEqual(outputOf({ $merge: { into: { db: 'other', coll: 'b' } } }), [at('other', 'b')]);
});

test('writtenBy finds the collections of other commands', () => {
  assert.deepEqual(writtenBy('app', { update: 'a' }), [at('app', 'a')]);
  assert.deepEqual(writtenBy('app', { dropDatabase: 1 }), []);
  assert.deepEqual(writtenBy('app', { mapReduce: 'a', out: { merge: 'b' } }), [at('app', 'b')]);
  const both = [at('x', 'a.b'), at('y', 'c')];
  assert.deepEqual(writtenBy('admin', { renameCollection: 'x.a.b', to: 'y.c' }), both);
  const nsInfo = [{ ns: 'x.a.b' }, { ns: 'y.c' }];
  assert.deepEqual(writtenBy('admin', { bulkWrite: 1, nsInfo }), both);
  assert.deepEqual(writtenBy('admin', { bulkWrite: 1, nsInfo: { documents: nsInfo } }), both);
});

test('a bulkWrite splits into the statements of the older commands', () => {
  const operations = [
    { insert: 0, document: { _id: 1 } },
    { update: 1, filter: { a: 1 }, updateMods: { b: 1 }, upsert: true },
    { delete: 0, filter: {}, multi: true },
    { delete: 1, filter: {} },
  ];
  assert.deepEqual(partsOfBulkWrite(operations, [{ ns: 'app.a' }, { ns: 'app.b' }]), [
    { ...at('app', 'a'), documents: [{ _id: 1 }], updates: [], deletes: [{ q: {}, multi: true, limit: 0 }] },
    {
      ...at('app', 'b'),
      documents: [],
      updates: [{ q: { a: 1 }, u: { b: 1 }, upsert: true }],
      deletes: [{ q: {}, limit: 1 }],
    },
  ]);
});
