'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { MongoNetworkError, MongoServerError } = require('mongodb');
const { isQueryError, isTransient, labelIfRetryable } = require('../../js-prelude/undo/failures.js');

const withCode = (code, errorLabels) => new MongoServerError({ message: 'failed', code, errorLabels });
const kindOf = (error) => [isTransient(error), isQueryError(error)];

test('network errors, elections and conflicts are transient', () => {
  for (const error of [
    new MongoNetworkError('lost'),
    withCode(189),
    withCode(112, ['TransientTransactionError']),
  ])
    assert.deepEqual(kindOf(error), [true, false]);
});

test('a bad value is an error of the query', () => {
  assert.deepEqual(kindOf(withCode(2)), [false, true]);
});

test('a kill, a time limit, a missing privilege and an error in JavaScript are neither', () => {
  for (const error of [withCode(11601), withCode(50), withCode(13), new TypeError(), undefined])
    assert.deepEqual(kindOf(error), [false, false]);
});

test('only a retryable code under a retryable write gets the label', () => {
  const labelsOf = (code, willRetryWrite) =>
    labelIfRetryable(withCode(code), { options: { willRetryWrite } }).errorLabels;
  assert.deepEqual(labelsOf(189, true), ['RetryableWriteError']);
  assert.deepEqual(labelsOf(189, false), []);
  assert.deepEqual(labelsOf(2, true), []);
});
