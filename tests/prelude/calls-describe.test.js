'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { BSON, MongoNetworkError } = require('mongodb');
const { adviceOn, describeError, toCount } = require('../../js-prelude/calls/describe.js');
const { serverError } = require('./support.js');

test("a server's error is described with its note, code and key, and the errors after it", () => {
  const error = Object.assign(serverError(11000), { codeName: 'DuplicateKey', keyValue: { a: 1 } });
  assert.deepEqual(describeError([error, new TypeError('later')], 'a note'), {
    message: 'MongoServerError: error 11000',
    details: [
      'a note',
      'code: 11000 DuplicateKey',
      'duplicate key: { a: 1 }',
      'and 1 more, starting with TypeError: later',
    ],
    code: 11000,
    isBare: false,
    uncertain: false,
  });
});

test('only the first three write errors are shown', () => {
  const writeErrors = ['a', 'b', 'c', 'd'].map((errmsg) => ({ errmsg }));
  assert.deepEqual(describeError([{ writeErrors }]).details, [
    '4 writes failed, starting with:',
    '  a',
    '  b',
    '  c',
  ]);
});

test('a thrown value that is no error is shown whole, so that a secret in it can be masked', () => {
  const secret = 'x'.repeat(20_000);
  const { message, isBare } = describeError([secret]);
  assert.deepEqual([message, isBare], [`the script threw '${secret}'`, true]);
  assert.equal(describeError([undefined]).message, 'the script threw undefined');
});

test('a lost connection or a step-down makes the outcome uncertain, also as a cause or a later error', () => {
  const wrapped = new Error('failed', { cause: new MongoNetworkError('lost') });
  assert.equal(describeError([wrapped]).uncertain, true);
  assert.equal(describeError([new Error('first'), serverError(189)]).uncertain, true);
});

test("the rewriter's wrapping is removed from a message", () => {
  const error = new TypeError('("\ufeffdb.users\ufeff" , _ex = f(db) , _ex).fnd is not a function');
  assert.equal(describeError([error]).message, 'TypeError: db.users.fnd is not a function');
});

test('only mongosh 2.0 gets the advice on cursors', () => {
  const error = new TypeError('cursor is not iterable');
  assert.match(adviceOn(error, '2.0.2'), /use `.forEach\(\)`/);
  assert.equal(adviceOn(error, '2.12.0'), undefined);
});

test('a count may have any numeric type', () => {
  for (const value of [3, 3n, new BSON.Long(3), new BSON.Int32(3), new BSON.Double(3)])
    assert.deepEqual(toCount(value), { count: 3 });
  assert.deepEqual(toCount(1e30), { count: Number.MAX_SAFE_INTEGER });
});

test('anything else is no count', () => {
  for (const value of [-1, 1.5, NaN, '3', true, null, undefined, [3]])
    assert.match(toCount(value).failure.message, /not a count of zero or more/);
  assert.match(toCount({ hasNext() {} }).failure.message, /^it returned a cursor/);
});
