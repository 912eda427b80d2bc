'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { typed, writable } = require('../../js-prelude/bson/classes.js');
const { Codec } = require('../../js-prelude/bson/codec.js');
const { TYPE, member, members } = require('../../js-prelude/bson/elements.js');
const { TrackedDocument } = require('../../js-prelude/bson/tracked-document.js');
const { arrayOf, documentOf, keyOf } = require('../../js-prelude/bson/writing.js');
const { BSON, bytesOf, forSeeds, randomDocument } = require('./support.js');

const codec = new Codec(BSON);
const whole = (bytes) => ({ type: TYPE.document, bytes });
const double = (number) => new BSON.Double(number);
const assertSameBytes = (actual, expected) => assert.deepEqual(bytesOf(actual), bytesOf(expected));

/** Runs a backfill's `update` on a stored document, and returns what the driver would be given. */
function updateOf(stored, update, literals = []) {
  const tracked = new TrackedDocument(codec, bytesOf(stored));
  return tracked.restore(update(tracked.document), new Set(literals));
}

test('a document that is taken apart and put together has the same bytes', () => {
  forSeeds(300, (random) => {
    const bytes = bytesOf(randomDocument(random));
    const parts = [...members(bytes)].flatMap(([key, element]) => [keyOf(element.type, key), element.bytes]);
    assert.deepEqual(documentOf(parts), bytes);
  });
});

test('arrayOf numbers its documents as the library does', () => {
  const documents = Array.from({ length: 12 }, (_, n) => ({ n }));
  assert.deepEqual(arrayOf(documents.map(bytesOf)), member(bytesOf({ documents }), 'documents').bytes);
});

test('member finds only a top-level field with the whole name', () => {
  const bytes = bytesOf({ _idx: 1, inner: { _id: 2, other: 0 }, _id: 3 });
  assert.deepEqual(member(bytes, '_id'), { type: TYPE.int, bytes: Buffer.from([3, 0, 0, 0]) });
  assert.throws(() => member(bytes, 'other'), /has no `other`/);
});

test('typed reads what the library reads when it keeps the types', () => {
  const canonical = (value) => BSON.EJSON.stringify(value, { relaxed: false });
  forSeeds(300, (random) => {
    const bytes = bytesOf(randomDocument(random));
    const expected = BSON.deserialize(bytes, { promoteValues: false, bsonRegExp: true });
    assert.equal(canonical(typed(BSON, whole(bytes))), canonical(expected));
  });
});

test('exact, verbatim and writable values serialize to the stored bytes', () => {
  forSeeds(500, (random) => {
    const value = randomDocument(random);
    const element = whole(bytesOf(value));
    for (const copy of [codec.exact(element), codec.verbatim(element), writable(BSON, element)])
      assertSameBytes({ value: copy }, { value });
  });
});

test('exact gives an ordinary value where nothing is lost', () => {
  const value = { text: 'a', int: 5, fraction: 1.5, date: new Date(0), list: [true, null] };
  assert.deepEqual(codec.exact(whole(bytesOf(value))), value);
});

test('values that JavaScript cannot hold survive exact, and writable refuses them', () => {
  const elements = [
    { type: TYPE.string, bytes: Buffer.from([2, 0, 0, 0, 0xff, 0]) },
    { type: TYPE.date, bytes: Buffer.from('ffffffffffffff7f', 'hex') },
    { type: TYPE.undefined, bytes: Buffer.alloc(0) },
    { type: TYPE.pointer, bytes: Buffer.from(`020000006300${'01'.repeat(12)}`, 'hex') },
  ];
  for (const element of elements) {
    assert.deepEqual(member(bytesOf({ value: codec.exact(element) }), 'value'), element);
    assert.throws(() => writable(BSON, element), /cannot write a value/);
  }
});

test('verbatim works under a key that contains the type byte of an ObjectId', () => {
  const element = member(bytesOf({ n: double(5) }), 'n');
  assertSameBytes({ 'a\x07b': codec.verbatim(element, 'a\x07b') }, { 'a\x07b': double(5) });
});

test('the codec counts the bytes that the driver does not', () => {
  const own = new Codec(BSON);
  own.exact(member(bytesOf({ n: 5 }), 'n'));
  own.exact(member(bytesOf({ n: double(5) }), 'n'));
  assert.equal(own.uncounted, 8);
});

test('a stored __proto__ is an ordinary key', () => {
  const decoded = codec.decode(whole(bytesOf(new Map([['__proto__', { isAdmin: true }]]))));
  assert.deepEqual(Object.keys(decoded), ['__proto__']);
  assert.equal(decoded.isAdmin, undefined);
});

test('any value that an update copies keeps its bytes', () => {
  forSeeds(300, (random) => {
    for (const old of randomDocument(random).values()) {
      const update = updateOf({ _id: 1, old }, (document) => ({ $set: { copy: document.old } }));
      assertSameBytes(update, { $set: { copy: old } });
    }
  });
});

test('equal numbers keep the type of the field that each came from', () => {
  const stored = { int: 5, double: double(5) };
  assertSameBytes(
    updateOf(stored, (document) => ({ $set: { a: document.double, b: document.int } })),
    { $set: { a: double(5), b: 5 } },
  );
  assertSameBytes(
    updateOf(stored, ({ int, double }) => ({ $set: { 'in.double': double, 'in.int': int } })),
    { $set: { 'in.double': double(5), 'in.int': 5 } },
  );
});

test('a literal does not take the type of an equal stored value', () => {
  const update = updateOf({ n: double(5) }, ({ n }) => ({ $set: { copy: n, version: 5 } }), ['version:5']);
  assertSameBytes(update, { $set: { copy: double(5), version: 5 } });
});

test('an edited subdocument keeps the order and the types of its other fields', () => {
  const years = (count) => new Map(Object.entries({ total: double(3) })).set('2024', count);
  const update = updateOf({ years: years(1) }, (document) => {
    document.years[2024] = 2;
    return { $set: { years: document.years } };
  });
  assertSameBytes(update, { $set: { years: years(2) } });
});
