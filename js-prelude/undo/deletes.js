'use strict';
// Runs a `deleteMany` in batches, each of which deletes only the documents that still equal their
// before-images. Undo restores a deleted document from its image, so a write that the application made
// between the image and the delete would otherwise be lost.

const { BATCH, RefusedWrite } = require('../adapter/operation.js');
const { isTransient } = require('./failures.js');
const { sizeOf } = require('./statements.js');

/** @typedef {import('./before-images.js').BeforeImages} BeforeImages */
/** @typedef {import('./before-images.js').Query} Query */

const MAX_BATCH_BYTES = 4 << 20;
/** This limits the attempts to delete a document that the application changes all the time. */
const MAX_ROUNDS = 50;

/** @type {(documents: any[]) => any[][]} */
function inBatches(documents) {
  const [batches, bytes] = [[/** @type {any[]} */ ([])], [0]];
  for (const document of documents) {
    const size = sizeOf(document);
    if (bytes[0] + size > MAX_BATCH_BYTES) {
      batches.unshift([]);
      bytes[0] = 0;
    }
    // A document that is larger than a batch is left to the script's own command.
    if (size <= MAX_BATCH_BYTES) batches[0].push(document);
    bytes[0] += size;
  }
  return batches.filter((batch) => batch.length > 0).reverse();
}

class Deletion {
  deleted = 0;

  /**
   * @param {BeforeImages} images
   * @param {Query} query
   * @param {import('./recorder.js').OutgoingWrite} outgoing
   */
  constructor(images, query, outgoing) {
    this.images = images;
    this.query = query;
    this.outgoing = outgoing;
  }

  /** @param {unknown} filter */
  #find(filter) {
    const { operation, tracked } = this.images;
    const options = Object.entries({ ...this.query, filter }).filter(([, value]) => value !== undefined);
    return operation.batches(tracked.database, {
      find: tracked.collection,
      batchSize: BATCH,
      ...Object.fromEntries(options),
    });
  }

  async run() {
    for await (const found of this.#find(this.query.filter))
      for (const batch of inBatches(found)) await this.#untilGone(batch);
  }

  /**
   * Deletes the documents, and tries again with a new image for each one that changed in between.
   * @param {any[]} documents
   */
  async #untilGone(documents) {
    for (let round = 1; documents.length > 0; round += 1) {
      const staying = await this.#deleteUnchanged(documents);
      const before = new Set(staying.length > 0 ? documents.map((document) => JSON.stringify(document)) : []);
      documents = [];
      if (staying.length === 0) return;
      // A document that looks unchanged but was not deleted has values that JavaScript cannot represent. It
      // is left to the script's own command.
      for await (const found of this.#find({ $and: [this.query.filter, { _id: { $in: staying } }] }))
        documents.push(...found.filter((document) => !before.has(JSON.stringify(document))));
      if (round === MAX_ROUNDS)
        return this.outgoing.reportGap(
          `the last writes to documents of ${this.outgoing.name} that kept changing while they were deleted`,
        );
    }
  }

  /**
   * Stores the documents' images and deletes those that still equal them. Returns the `_id`s of the others.
   * @type {(documents: any[]) => Promise<unknown[]>}
   */
  async #deleteUnchanged(documents) {
    const { images, outgoing } = this;
    const ids = documents.map(({ _id }) => _id);
    const removeImages = await images.saveDeleted(documents);
    const own = { $arrayElemAt: [{ $literal: documents }, { $indexOfArray: [{ $literal: ids }, '$_id'] }] };
    const deletes = [{ q: { _id: { $in: ids }, $expr: { $eq: ['$$ROOT', own] } }, limit: 0 }];
    // The script's own command follows, and waits for the write concern that the script asked for.
    const command = { delete: images.tracked.collection, deletes, writeConcern: { w: 1 } };
    const [sent] = await Promise.allSettled([images.operation.run(images.tracked.database, command)]);
    if (sent.status === 'rejected' && !(sent.reason instanceof RefusedWrite))
      throw new DeleteFailure(sent.reason);
    const count = sent.status === 'fulfilled' ? Number(sent.value.n) : sent.reason.written;
    this.deleted += count;
    if (count === ids.length) return [];
    const staying = [];
    for await (const found of images.idsOf({ filter: { _id: { $in: ids } } })) staying.push(...found);
    await removeImages(staying);
    if (count + staying.length < ids.length)
      await outgoing.reportGap(
        `which documents of ${outgoing.name} the application deleted at the same moment, so those return too`,
      );
    return staying;
  }
}

/**
 * Wraps the error of a batch's `delete`. The script's own command would have failed too, so the script gets
 * the error.
 */
class DeleteFailure {
  /** @param {unknown} error */
  constructor(error) {
    this.error = error;
  }
}

/**
 * Deletes as many of a `deleteMany`'s documents as it safely can, and returns their number. The script's own
 * command then deletes the rest, or gets the server's error about its filter.
 * @type {(images: BeforeImages, query: Query, outgoing: import('./recorder.js').OutgoingWrite) => Promise<number>}
 */
exports.deleteAsImaged = async (images, query, outgoing) => {
  const deletion = new Deletion(images, query, outgoing);
  try {
    await images.requireRoomFor(query);
    await deletion.run();
  } catch (error) {
    if (error instanceof DeleteFailure) throw error.error;
    if (isTransient(error) || images.store.isFull()) throw error;
  }
  return deletion.deleted;
};
