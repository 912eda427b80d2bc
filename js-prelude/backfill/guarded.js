'use strict';
// Writes a backfill's batches on a standalone server, which has no transactions. Each update's filter holds
// the document as it was read, and fails if that has changed. The checkpoint lists the batch before it is
// written.

const crypto = require('node:crypto');
const { typed } = require('../bson/classes.js');
const { TYPE } = require('../bson/elements.js');
const { showId } = require('./ids.js');

/** @typedef {import('./backfill.js').Job} Job */
/** @typedef {Partial<import('./checkpoint.js').State>} Advance */

const MAX_RETRIES = 100;
const IDS_SHOWN = 20;

/**
 * Returns a filter that fails unless the stored document equals `document`. A bulk write reports how many
 * filters matched, but not which. An error does name its write, so the filter divides by zero on a mismatch.
 * @param {unknown} document
 */
const unchanged = (document) => ({
  $expr: { $divide: [1, { $cond: [{ $eq: ['$$ROOT', { $literal: document }] }, 1, 0] }] },
});

/** @param {Buffer | string} content */
const digest = (content) => crypto.createHash('sha1').update(content).digest('base64');

/**
 * Returns the JSON form of a document whose digest miri's first release stored in checkpoints.
 * @param {any} bson
 * @param {Buffer} bytes
 */
const asTypedJson = (bson, bytes) =>
  JSON.stringify(typed(bson, { type: TYPE.document, bytes }), function (key, value) {
    const type = this[key]?._bsontype ?? (this[key] instanceof Date && 'Date');
    return type ? `${type} ${JSON.stringify(value)}` : value;
  });

/**
 * @param {Job} job
 * @param {Buffer[]} documents
 * @param {Advance} advance
 * @returns {Promise<unknown[]>} the `_id`s of the documents that had changed
 */
async function writeOnce({ writes, codec, checkpoint }, documents, advance) {
  /** @type {[unknown, string][]} */
  const pending = [];
  const planned = await writes.plan(documents, (bytes) => {
    pending.push([writes.idOf(bytes), digest(bytes)]);
    return unchanged(codec.verbatim({ type: TYPE.document, bytes }));
  });
  await checkpoint.save({ ...advance, pending });
  const { matched, refused } = await writes.send(planned, { ordered: false });
  checkpoint.state.updated += matched;
  checkpoint.state.pending = refused.map(({ write }) => [write.filter._id, '']);
  const invalid = refused.find(({ cause }) => !cause.errmsg.includes('$divide by zero'));
  if (invalid) {
    const { errmsg, code, errInfo } = invalid.cause;
    const error = Object.assign(new Error(errmsg), { name: 'MongoServerError', code, errInfo });
    throw writes.annotateWithId(error, invalid.write.filter._id);
  }
  return refused.map(({ write }) => write.filter._id);
}

/**
 * Writes a batch, and reads and writes again each document that the application changed in between.
 * @param {Job} job
 * @param {Buffer[]} documents
 * @param {Advance} advance
 */
async function write(job, documents, advance) {
  try {
    let stale = await writeOnce(job, documents, advance);
    for (let retries = 0; stale.length > 0; retries += 1) {
      if (retries === MAX_RETRIES) {
        const error = new Error(
          `miri.backfill: a document had changed again in each of ${MAX_RETRIES} tries`,
        );
        throw job.writes.annotateWithId(error, stale[0]);
      }
      stale = await writeOnce(job, await job.read(stale), {});
    }
  } catch (error) {
    // Saving which writes succeeded and which failed spares the retry from guessing.
    await job.checkpoint.save({}).catch(() => {});
    throw error;
  }
}

/**
 * Finishes the batch that an interrupted run left pending. A document whose digest is unchanged was not
 * written. An empty digest marks a document whose write is known to have failed.
 * @param {Job} job
 */
async function finishPending(job) {
  const { pending } = job.checkpoint.state;
  const read = (/** @type {boolean} */ hasFailed) =>
    job.read(pending.filter(([, known]) => !known === hasFailed).map(([id]) => id));
  const digests = new Set(pending.map(([, known]) => known));
  const [unwritten, skipped] = [await read(true), /** @type {unknown[]} */ ([])];
  for (const document of await read(false)) {
    if (digests.has(digest(document)) || digests.has(digest(asTypedJson(job.codec.bson, document))))
      unwritten.push(document);
    else skipped.push(job.writes.idOf(document));
  }
  if (skipped.length > 0) {
    const more = skipped.length > IDS_SHOWN ? `, and more up to ${showId(skipped.at(-1))}` : '';
    job.warn(
      `miri.backfill took ${skipped.length} changed documents of the interrupted batch as done; ` +
        "a standalone server cannot tell another writer's change from the backfill's own; " +
        `_id: ${skipped.slice(0, IDS_SHOWN).map(showId).join(', ')}${more}`,
    );
  }
  await write(job, unwritten, {});
}

/** @param {Job} job */
exports.guardedWriter = async (job) => {
  const { checkpoint } = job;
  if (checkpoint.state.pending.length > 0) await finishPending(job);
  return async (/** @type {unknown[]} */ ids) => {
    const documents = await job.read(ids);
    await write(job, documents, { after: ids.slice(-1), read: checkpoint.state.read + documents.length });
  };
};
