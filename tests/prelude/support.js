'use strict';
// Provides the fakes and the seeded random values that the prelude's tests share.

const { createRequire } = require('node:module');
const { Operation } = require('../../js-prelude/adapter/operation.js');

// The driver's BSON library loads much faster than the whole driver.
const BSON = createRequire(require.resolve('mongodb'))('bson');

class Namespace {
  constructor(db) {
    this.db = db;
  }
}

/**
 * Returns a real `Operation` on a fake connection. `server(command, database, options)` gives each reply, and
 * `sent` lists the commands that reached it.
 */
function operationOf(command, { database = 'app', options = {}, isMiris = true, server = () => ({}) } = {}) {
  const sent = [];
  async function send(namespace, message, messageOptions) {
    sent.push(message);
    return server(message, namespace.db, messageOptions);
  }
  const client = isMiris ? { options: { pkFactory: { createPk: () => 'new id' } } } : undefined;
  const operation = new Operation({}, send, [new Namespace(database), command, options], client);
  return Object.assign(operation, { sent });
}

const IN_TRANSACTION = { session: { inTransaction: () => true } };

const cursorOf = (firstBatch) => ({ cursor: { id: 0, firstBatch } });

function serverError(code, ...errorLabels) {
  const hasErrorLabel = (label) => errorLabels.includes(label);
  const fields = { name: 'MongoServerError', code, errorLabels, hasErrorLabel };
  return Object.assign(new Error(`error ${code}`), fields);
}

/** Turns every `Map` in a value into a plain object, so that it can be compared with a literal. */
const withoutMaps = (value) => BSON.deserialize(BSON.serialize({ value })).value;

/** Runs `check` once for each seed, with a generator of its own. A failure names its seed. */
function forSeeds(count, check) {
  for (let seed = 1; seed <= count; seed += 1) {
    let state = Math.imul(seed, 0x9e3779b9);
    const below = (limit) => {
      state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
      return Math.floor((state / 2 ** 32) * limit);
    };
    const pick = (items) => items[below(items.length)];
    const list = (most, make) => Array.from({ length: below(most + 1) }, make);
    try {
      check({ below, pick, list });
    } catch (cause) {
      throw new Error(`seed ${seed} failed: ${cause.message}`, { cause });
    }
  }
}

const SCALARS = [
  ...[5, 0, -0, 1.5, NaN, Infinity, 2 ** 40].map((number) => new BSON.Double(number)),
  ...[5, 0, -1, '', 'text', 'żółć', true, false, null],
  BSON.Long.fromNumber(5),
  BSON.Long.MAX_VALUE,
  BSON.Decimal128.fromString('1.10'),
  new BSON.ObjectId('07'.repeat(12)),
  new BSON.UUID('01'.repeat(16)),
  new BSON.Binary(Buffer.from([0, 7, 255])),
  new BSON.Binary(Buffer.from([1, 2]), 2),
  new BSON.BSONRegExp('a+', 'i'),
  new BSON.BSONRegExp('a b', 'x'),
  new BSON.BSONSymbol('symbol'),
  new BSON.Code('f()'),
  new BSON.Code('f(a)', { a: 1 }),
  new BSON.Timestamp({ t: 1, i: 2 }),
  new BSON.MinKey(),
  new BSON.MaxKey(),
  new Date(-1),
  new Date('2024-02-29'),
];
const KEYS = ['a', 'b', 'ab', 'name', 'é', '2024', '7', 'constructor', '__proto__'];

function randomValue(random, depth) {
  const kind = depth > 0 ? random.below(5) : -1;
  if (kind === 0) return randomDocument(random, depth - 1);
  if (kind === 1) return random.list(4, () => randomValue(random, depth - 1));
  return random.pick(SCALARS);
}

/** Returns a document as a `Map`, which keeps numeric keys in their place. */
function randomDocument(random, depth = 3) {
  return new Map(random.list(6, () => [random.pick(KEYS), randomValue(random, depth)]));
}

const bytesOf = (document) => Buffer.from(BSON.serialize(document));

module.exports = {
  BSON,
  IN_TRANSACTION,
  Namespace,
  bytesOf,
  cursorOf,
  forSeeds,
  operationOf,
  randomDocument,
  serverError,
  withoutMaps,
};
