'use strict';
// Implements `miri.backfill`, which walks a collection in `_id` order, updates it in batches and resumes from
// a checkpoint.

const v8 = require('node:v8');
const { providerOf } = require('../adapter/shell.js');
const { Codec } = require('../bson/codec.js');
const { Checkpoint } = require('./checkpoint.js');
const { guardedWriter } = require('./guarded.js');
const { identify } = require('./identity.js');
const { exactIdOf } = require('./ids.js');
const { Pace } = require('./pace.js');
const { transactionWriter } = require('./transaction.js');
const { Writes } = require('./writes.js');

/** @typedef {import('./identity.js').Step} Step */
/**
 * @typedef {object} WorkerContext what a backfill needs from the worker
 * @property {any} db miri's own `db`, even if the script has reassigned the global
 * @property {string} checkpoints
 * @property {boolean} transactions whether the deployment supports transactions
 * @property {(message: object) => void} send
 * @property {(message: string) => void} warn
 * @property {(error: unknown, note: string) => void} annotate
 */
/**
 * @typedef {object} Job
 * @property {any} client
 * @property {any} collection a driver's `Collection`
 * @property {(ids: unknown[], session?: unknown) => Promise<Buffer[]>} read
 *   reads those of the documents that still match the filter
 * @property {Codec} codec
 * @property {Writes} writes
 * @property {Checkpoint} checkpoint
 * @property {(message: string) => void} warn
 */

const DEFAULTS = { filter: {}, batchSize: 1000, maxRate: Infinity, maxLagSeconds: 30 };
const OPTIONS = ['collection', 'update', ...Object.keys(DEFAULTS)];
const MAX_BATCH_SIZE = 50_000;
const IN_ORDER = { raw: true, hint: { _id: 1 }, sort: { _id: 1 } };

/** @param {any} given */
function readOptions(given) {
  const stated = Object.entries(given ?? {}).filter(([, value]) => value !== undefined);
  const options = /** @type {any} */ ({ ...DEFAULTS, ...Object.fromEntries(stated) });
  const unknown = Object.keys(options).find((name) => !OPTIONS.includes(name));
  const isPositive = (/** @type {string} */ name) => typeof options[name] === 'number' && options[name] > 0;
  /** @type {[unknown, string][]} */
  const rules = [
    [!unknown, `\`${unknown}\` is no option; the options are ${OPTIONS.join(', ')}`],
    [
      typeof options.collection === 'string' || options.collection?.getName,
      '`collection` must be a name or a collection',
    ],
    [typeof options.update === 'function', '`update` must be a function'],
    [options.filter?.constructor?.name === 'Object', '`filter` must be a query document'],
    [
      Number.isInteger(options.batchSize) && isPositive('batchSize') && options.batchSize <= MAX_BATCH_SIZE,
      `\`batchSize\` must be a whole number from 1 to ${MAX_BATCH_SIZE}`,
    ],
    [isPositive('maxRate'), '`maxRate` must be a number above 0'],
    [isPositive('maxLagSeconds'), '`maxLagSeconds` must be a number above 0'],
  ];
  const broken = rules.find(([holds]) => !holds);
  if (broken) throw new TypeError(`miri.backfill: ${broken[1]}`);
  return options;
}

/**
 * @param {any} given
 * @param {any} db the script's current `db`
 * @param {WorkerContext} context
 * @param {Step | undefined} step
 */
exports.backfill = async (given, db, context, step) => {
  if (!step) throw new Error('miri.backfill writes, so it belongs in up() or down()');
  if (step.isAtomic) throw new Error('miri.backfill commits batch by batch, so remove `transaction = true`');
  const { collection: named, filter, update, batchSize, maxRate, maxLagSeconds } = readOptions(given);
  const [owner, name] = typeof named === 'string' ? [db, named] : [named.getDB(), named.getName()];
  if (owner.getMongo() !== context.db.getMongo()) {
    throw new Error(
      'miri.backfill works on the deployment that holds its checkpoints, not on another connection',
    );
  }
  const { mongoClient: client, bsonLibrary } = providerOf(context.db);
  const codec = new Codec(bsonLibrary);
  const collection = client.db(owner.getName()).collection(name);
  const checkpoints = client.db(context.db.getName()).collection(context.checkpoints);
  // The name of the target database is left out, so that a backfill also resumes in a copy restored under
  // another name.
  const place = owner.getName() === context.db.getName() ? name : collection.namespace;
  const checkpoint = new Checkpoint(
    checkpoints,
    await identify(checkpoints, step, { place, filter, update }),
    codec,
  );
  await checkpoint.load();

  /** @type {Job} */
  const job = {
    client,
    collection,
    checkpoint,
    warn: context.warn,
    codec,
    writes: new Writes(collection, update, codec, context.annotate),
    read(ids, session) {
      const options = { ...IN_ORDER, session, batchSize: ids.length + 1 };
      return collection.find({ $and: [{ _id: { $in: ids } }, filter] }, options).toArray();
    },
  };
  if (!checkpoint.state.finished) {
    // V8 would let the garbage of past batches grow to several times the live heap.
    v8.setFlagsFromString('--heap-growing-percent=20');
    const write = await (context.transactions ? transactionWriter(job) : guardedWriter(job));
    // An unenforced `maxLagSeconds` is worth a warning only if the script asked for it.
    const warn = given.maxLagSeconds === undefined ? () => {} : context.warn;
    const pace = new Pace(client, { maxRate, maxLagSeconds }, context.send, warn);
    const size = Math.max(1, Math.min(batchSize, Math.floor(maxRate)));
    await walk(job, filter, size, step.pace ? inBackground(step.pace, job, write) : write, pace);
    await checkpoint.save({ finished: true, pending: [] });
  }
  return { read: checkpoint.state.read, updated: checkpoint.state.updated };
};

/**
 * Makes a backfill's writes wait for the pace of its background patch too.
 * @param {import('../background/pace.js').BackgroundPace} pace
 * @param {Job} job
 * @param {(ids: unknown[]) => Promise<void>} write
 */
function inBackground(pace, { collection, checkpoint }, write) {
  return async (/** @type {unknown[]} */ ids) => {
    for (let done = 0; done < ids.length;) {
      pace.report(
        `backfill ${collection.collectionName}`,
        checkpoint.state.read,
        checkpoint.state.total ?? 0,
      );
      const part = ids.slice(done, done + (await pace.mostAtOnce()));
      await pace.batch(() => write(part).then(() => ({ documents: part.length })));
      done += part.length;
    }
  };
}

/**
 * Writes batch after batch, and fetches the `_id`s of the next batch while one is being written.
 * @param {Job} job
 * @param {object} filter
 * @param {number} size
 * @param {(ids: unknown[]) => Promise<void>} write
 * @param {Pace} pace
 */
async function walk({ collection, checkpoint, codec }, filter, size, write, pace) {
  /** @type {(after: unknown[]) => Promise<unknown[]>} */
  const idsAfter = async (after) => {
    if (/** @type {any} */ (after[0])?._bsontype === 'MaxKey') return [];
    // `$gt` matches only one BSON type, whereas `min` follows the index across all types.
    const query = after.length > 0 ? { $and: [filter, { _id: { $ne: after[0] } }] } : filter;
    const bound = after.length > 0 ? { min: { _id: after[0] } } : {};
    const options = { ...IN_ORDER, ...bound, projection: { _id: 1 }, limit: size, batchSize: size };
    let found = await collection.find(query, options).toArray();
    // The index range from `min` excludes an `_id` of MaxKey, so that one needs its own query.
    if (found.length === 0)
      found = await collection
        .find({ $and: [filter, { _id: { $type: 'maxKey' } }] }, { ...IN_ORDER, projection: { _id: 1 } })
        .toArray();
    const ids = [];
    for (const document of found) ids.push(exactIdOf(document, codec));
    return ids;
  };
  const isAll = Object.keys(filter).length === 0;
  // The comment tells a rehearsal that this scan is not the patch's.
  const counting = isAll
    ? collection.estimatedDocumentCount()
    : collection.countDocuments(filter, { comment: 'miri.backfill' });
  // The count is only for the progress bar, so its failure does not matter.
  const matching = await counting.catch(() => 0);
  // On a retry, finished documents may no longer match, so the total never shrinks. The next batch saves it
  // for `status`.
  const total = (checkpoint.state.total = Math.max(matching, checkpoint.state.total ?? 0));
  const report = () => pace.report(`backfill ${collection.collectionName}`, checkpoint.state.read, total);
  report();
  for (let ids = await idsAfter(checkpoint.state.after); ids.length > 0;) {
    await pace.admit(ids.length);
    // Both must settle before either error is thrown, so that a failure leaves nothing running.
    const [next, written] = await Promise.allSettled([idsAfter(ids.slice(-1)), write(ids)]);
    if (written.status === 'rejected') throw written.reason;
    if (next.status === 'rejected') throw next.reason;
    ids = next.value;
    report();
  }
}
