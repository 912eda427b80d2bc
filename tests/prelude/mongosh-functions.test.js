'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const vm = require('node:vm');
const { codeOf, restoreTexts } = require('../../js-prelude/mongosh/functions.js');

const shell = vm.runInNewContext('globalThis');
restoreTexts(shell);

const functionOf = (source) => shell.eval(`(${source})`);
const base64 = (text) => Buffer.from(text).toString('base64');

test("toString gives a function's own original text, not that of an inner function", () => {
  const inner = `function () { "<miri>${base64('inner')}"; }`;
  assert.equal(String(functionOf(`function () { f(${inner}); "<miri>${base64('outer é')}"; }`)), 'outer é');
  const arrow = (text, body) => `() => ("<miri-arrow>${base64(text)}", ${body})`;
  assert.equal(String(functionOf(arrow('the outer one', arrow('inner', 1)))), 'the outer one');
});

test("toString leaves out miri's insertions", () => {
  assert.equal(String(functionOf('() => {/*<miri*/ track(); /*miri>*/ f(); }')), '() => { f(); }');
});

test('codeOf removes comments, but not what looks like one inside a string', () => {
  assert.equal(
    codeOf(functionOf('() => {/* a */f("//b", `/*c*/`);// d\n}')),
    '() => { f("//b", `/*c*/`); \n}',
  );
});
