'use strict';
// Writes a batch without transactions, for a standalone server. Each update carries the document as
// it was read, and fails if that has changed. The checkpoint lists the batch before it is written.

const crypto = require('node:crypto');
const { inStoredOrder, mayBeReordered } = require('./bson-order.js');

const MAX_RETRIES = 100;
/** Values stay in their BSON types, so that they go back to the server as they came. */
const EXACT = { promoteValues: false, bsonRegExp: true };

/**
 * A bulk write says how many filters matched, but not which. An error does name its write, so the
 * filter divides by zero on a mismatch.
 * @param {unknown} id
 * @param {unknown} doc
 */
const unchanged = (id, doc) => ({
  _id: id,
  $expr: { $divide: [1, { $cond: [{ $eq: ['$$ROOT', { $literal: doc }] }, 1, 0] }] },
});

/**
 * A copy with numbers and regular expressions as mongosh gives them to scripts.
 * @param {any} value
 * @returns {any}
 */
function promoted(value) {
  if (value === null || typeof value !== 'object') return value;
  if (Array.isArray(value)) return value.map(promoted);
  if (value._bsontype === 'Int32' || value._bsontype === 'Double') return value.value;
  if (value._bsontype === 'BSONRegExp' && /^[im]*$/.test(value.options)) {
    try {
      return new RegExp(value.pattern, value.options);
    } catch {
      return value;
    }
  }
  if (value instanceof Date) return new Date(value);
  if (Object.getPrototypeOf(value) !== Object.prototype) return value;
  return Object.fromEntries(Object.entries(value).map(([key, member]) => [key, promoted(member)]));
}

/**
 * JSON alone would not tell an ObjectId from its string, and that is a common backfill.
 * @type {(this: any, key: string, value: unknown) => unknown}
 */
function typed(key, value) {
  const type = this[key]?._bsontype ?? (this[key] instanceof Date && 'Date');
  return type ? `${type} ${JSON.stringify(value)}` : value;
}

/** @param {unknown} doc */
const digest = (doc) => crypto.createHash('sha1').update(JSON.stringify(doc, typed)).digest('base64');

/**
 * @param {import('./backfill.js').Job} job
 * @param {any[]} docs
 * @param {Partial<import('./checkpoint.js').State>} advance
 * @returns {Promise<unknown[]>} the `_id`s of the documents that had changed
 */
async function writeOnce({ collection, changeFor, checkpoint }, docs, advance) {
  const writes = [];
  /** @type {[unknown, string][]} */
  const pending = [];
  for (const doc of docs) {
    const change = changeFor(promoted(doc));
    const update = change?.then ? await change : change;
    if (!update) continue;
    const raw = mayBeReordered(doc, true) ? await collection.findOne({ _id: doc._id }, { raw: true }) : null;
    writes.push({ updateOne: { filter: unchanged(doc._id, raw ? inStoredOrder(doc, raw) : doc), update } });
    pending.push([doc._id, digest(doc)]);
  }
  await checkpoint.save({ ...advance, pending });
  if (writes.length === 0) return [];
  const outcome = await collection.bulkWrite(writes, { ordered: false }).catch((/** @type {any} */ error) => {
    if (!error?.result || [error.writeErrors ?? []].flat().length === 0) throw error;
    return error.result;
  });
  checkpoint.state.updated += outcome.matchedCount;
  const failed = outcome.getWriteErrors();
  checkpoint.state.pending = failed.map((/** @type {any} */ one) => [pending[one.index][0], '']);
  const refused = failed.find((/** @type {any} */ one) => !one.errmsg.includes('$divide by zero'));
  if (refused) {
    throw Object.assign(new Error(refused.errmsg), {
      name: 'MongoServerError',
      code: refused.code,
      errInfo: refused.errInfo,
    });
  }
  return failed.map((/** @type {any} */ one) => pending[one.index][0]);
}

/** @param {import('./backfill.js').Job} job */
exports.guardedWriter = async (job) => {
  const { collection, checkpoint, among } = job;
  /** @type {(query: object, batchSize: number) => Promise<any[]>} */
  const read = (query, batchSize) =>
    collection.find(query, { ...EXACT, sort: { _id: 1 }, hint: { _id: 1 }, batchSize }).toArray();

  /** @type {(docs: any[], advance: Partial<import('./checkpoint.js').State>) => Promise<void>} */
  const write = async (docs, advance) => {
    try {
      let stale = await writeOnce(job, docs, advance);
      for (let retries = 0; stale.length > 0; retries += 1) {
        if (retries === MAX_RETRIES) {
          throw new Error(
            `miri.backfill: the document ${stale[0]} differed in each of ${MAX_RETRIES} tries: ` +
              'it keeps changing, or holds a value that JavaScript cannot, such as a date out of range',
          );
        }
        stale = await writeOnce(job, await read(among(stale), stale.length + 1), {});
      }
    } catch (error) {
      // What is known to be written, or not to be, spares the retry from guessing.
      await checkpoint.save({}).catch(() => {});
      throw error;
    }
  };

  // After a kill: a listed document that is as it was read was not written. An empty digest marks one
  // whose write is known to have failed.
  const { pending } = checkpoint.state;
  if (pending.length > 0) {
    const idsOf = (/** @type {[unknown, string][]} */ entries) => entries.map(([id]) => id);
    const digests = new Set(pending.map(([, digest]) => digest));
    const failed = await read(among(idsOf(pending.filter(([, digest]) => !digest))), pending.length + 1);
    const listed = await read(among(idsOf(pending.filter(([, digest]) => digest))), pending.length + 1);
    const untouched = listed.filter((doc) => digests.has(digest(doc)));
    if (untouched.length < listed.length) {
      job.warn(
        `miri.backfill took ${listed.length - untouched.length} changed documents of the interrupted batch as done; ` +
          "a standalone server cannot tell another writer's change from the backfill's own",
      );
    }
    await write([...failed, ...untouched], {});
  }

  return async (/** @type {unknown[]} */ ids) => {
    const docs = await read(among(ids), ids.length + 1);
    await write(docs, { after: ids.slice(-1), read: checkpoint.state.read + docs.length });
  };
};
