'use strict';
// Holds back each write of a step until its before-images are stored, or until miri knows that it cannot be
// undone. This is the gateway's `undo` stage. The Rust side lists the step's collections, with their options
// and indexes.

const {
  DEFINITIONS,
  mayWrite,
  nameOf,
  namespaceOfOutput,
  outputOf,
  partsOfBulkWrite,
  splitNamespace,
} = require('../adapter/commands.js');
const { contentOf, hasWriteErrors } = require('../adapter/operation.js');
const { labelIfRetryable, cannotStoreImages } = require('./failures.js');
const { BeforeImages } = require('./before-images.js');
const outputs = require('./outputs.js');
const { isReadBack } = require('./read-back.js');
const { fieldOf, mentions } = require('./statements.js');
const writes = require('./writes.js');

/** @typedef {import('../adapter/operation.js').Operation} Operation */
/** @typedef {import('../adapter/commands.js').Namespace} Namespace */
/**
 * @typedef {object} TrackedCollection a collection that the step has touched, followed through its renames
 * @property {number} number identifies it within the step
 * @property {string} database
 * @property {string} collection
 * @property {boolean} hasDocuments false for a view, and for a collection whose documents cannot have images
 * @property {boolean} isThere whether it existed before the step
 * @property {boolean} hasCollation
 * @property {boolean} isCapped
 */
/**
 * @typedef {object} OutgoingWrite a write that is about to be sent
 * @property {any} command may be replaced by an equivalent command
 * @property {string} name the collection's name, for messages
 * @property {boolean} [isPinned] whether the filter was narrowed to the one document that has an image
 * @property {boolean} isAcknowledged
 * @property {(matches: number) => number} mostOfAllTries
 *   returns the highest forecast of any try, since the reply to a retry may be that of the first try
 * @property {() => unknown} newId
 * @property {(what: string) => Promise<void>} reportGap tells miri of something that undo cannot restore
 * @property {() => Promise<void>} insertsUnknown tells miri that the inserted `_id`s are known only after the write
 * @property {(work: (reply: any, error: unknown) => Promise<void>, when?: { evenOnFailure: boolean }) => void} afterwards
 *   schedules work for when the write has ended
 */
/**
 * @typedef {object} UndoSettings the `keeping` field of a call
 * @property {string} step
 * @property {string} images
 * @property {number} expiresAt
 * @property {number} room how many bytes the images may take
 * @property {string} refusal the error message for when they would take more
 * @property {boolean} needsMajority
 */

/** @type {Record<string, ((images: BeforeImages, outgoing: OutgoingWrite) => Promise<void>) | undefined>} */
const WRITES = {
  insert: writes.insert,
  update: writes.update,
  delete: writes.remove,
  findandmodify: writes.findAndModify,
};
/**
 * This limits how often a write of one document chooses again after the application has changed its choice.
 */
const MAX_CHOICES = 100;
/** With one of these options, the server may delete documents by itself. */
const MAY_DELETE = ['expireAfterSeconds', 'cappedSize', 'cappedMax'];

class UndoRecorder {
  /**
   * The step's collections, by their current namespaces.
   * @type {Map<string, TrackedCollection>}
   */
  #collections = new Map();
  /** @type {Set<string>} */
  #told = new Set();
  /**
   * The end of the queue in which writes store their images one at a time, so that a document's first image
   * is its earliest.
   */
  #queue = Promise.resolve();
  #writes = 0;
  /**
   * The forecast for the last retryable write of each session.
   * @type {WeakMap<object, { retryNumber: string, most: number }>}
   */
  #forecasts = new WeakMap();

  /**
   * @param {UndoSettings} settings
   * @param {{ database: string, state: { checkpoints: string } }} target
   * @param {(question: object) => Promise<any>} ask
   * @param {(error: Error) => void} fail ends the step, even if the script catches the error
   */
  constructor(settings, target, ask, fail) {
    this.target = target;
    this.ask = ask;
    let { room } = settings;
    /** @type {import('./before-images.js').Store} */
    this.store = {
      ...settings,
      database: target.database,
      expiresAt: new Date(settings.expiresAt),
      // On one primary `w: 1` is enough, since a rollback that loses an image also loses the later write.
      writeConcern: { w: settings.needsMajority ? 'majority' : 1 },
      nextWrite: () => (this.#writes += 1),
      isFull: () => room < 0,
      reserve(bytes) {
        if ((room -= bytes) >= 0) return;
        const error = new Error(settings.refusal);
        fail(error);
        throw error;
      },
    };
  }

  /** @param {Operation} operation */
  appliesTo({ database, command }) {
    const isOwn =
      database === this.target.database && Object.values(command)[0] === this.target.state.checkpoints;
    return !isOwn && mayWrite(command);
  }

  /**
   * Sends a fact to miri, unless it has been sent before.
   * @param {object} fact
   */
  async #tellOnce(fact) {
    const text = JSON.stringify(fact);
    if (!this.#told.has(text)) await this.ask(fact);
    this.#told.add(text);
  }

  reportGap = (/** @type {string} */ what) => this.#tellOnce({ op: 'gap', what });

  /** @type {<T>(work: () => Promise<T>) => Promise<T>} */
  enqueue(work) {
    const done = this.#queue.then(work);
    this.#queue = done.then(ignore, ignore);
    return done;
  }

  /**
   * Returns a collection's entry, and registers the collection with miri when it is first touched.
   * @type {(at: Namespace, isNew?: boolean) => Promise<TrackedCollection>}
   */
  async #tracked({ database, collection }, isNew = false) {
    const known = this.#collections.get(`${database}.${collection}`);
    if (known && !isNew) return known;
    const tracked = {
      database,
      collection,
      ...(await this.ask({ op: 'touch', database, collection, isNew })),
    };
    this.#collections.set(`${database}.${collection}`, tracked);
    return tracked;
  }

  /** @type {(sent: Operation, matches: number) => number} */
  #mostOfAllTries({ retryNumber, options: { session } }, matches) {
    if (!retryNumber) return matches;
    const last = this.#forecasts.get(session);
    const most = last?.retryNumber === retryNumber ? Math.max(last.most, matches) : matches;
    this.#forecasts.set(session, { retryNumber, most });
    return most;
  }

  /** @type {import('../adapter/gateway.js').Stage['handle']} */
  async handle(operation, forward) {
    /** @type {Parameters<OutgoingWrite['afterwards']>[]} */
    const later = [];
    const outgoing = /** @type {OutgoingWrite} */ ({
      command: operation.command,
      isAcknowledged: operation.isAcknowledged,
      mostOfAllTries: (matches) => this.#mostOfAllTries(operation, matches),
      newId: () => operation.client.options.pkFactory.createPk(),
      reportGap: this.reportGap,
      afterwards: (...work) => void later.push(work),
    });
    const send = () => Promise.allSettled([forward(operation.with({ command: outgoing.command }))]);
    const pinned = await this.enqueue(async () => {
      if (!operation.client)
        return void (await this.reportGap('writes on a connection that the script opened'));
      // A write that chooses one document is sent before the queue moves on, so that the next write chooses
      // another. If the application has changed that document meanwhile, the write misses and chooses again.
      for (let tries = 1; ; tries += 1) {
        [outgoing.command, outgoing.isPinned, later.length] = [operation.command, false, 0];
        await this.#prepare(operation, outgoing).catch((error) =>
          Promise.reject(labelIfRetryable(error, operation)),
        );
        if (!outgoing.isPinned) return undefined;
        const settled = await send();
        if (settled[0].status === 'rejected' || !writes.hasMissed(settled[0].value)) return settled;
        if (tries === MAX_CHOICES)
          throw cannotStoreImages('each document that matched changed before the write');
      }
    });
    const [sent] = pinned ?? (await send());
    // The server answers this ping only after the unacknowledged write, which must be done before miri reads
    // the step's result.
    if (!outgoing.isAcknowledged && operation.client) await operation.run('admin', { ping: 1 }).catch(ignore);
    const [reply, error] =
      sent.status === 'fulfilled' ? [sent.value ?? {}, undefined] : [undefined, sent.reason];
    for (const [work, when] of later) {
      if (!reply && !when?.evenOnFailure) continue;
      await this.enqueue(() => work(reply, error)).catch(async (/** @type {any} */ own) => {
        // The script gets its write's own outcome, unless this error has aborted its transaction.
        if (reply && operation.inTransaction) throw own;
        await this.reportGap(
          `what a write inserted into ${outgoing.name}, since miri could not note it`,
        ).catch(ignore);
      });
    }
    if (sent.status === 'rejected') throw sent.reason;
    return sent.value;
  }

  /**
   * Registers the collection that a write goes to, and completes `outgoing` for it. Returns undefined if the
   * collection's documents cannot have images.
   * @type {(operation: Operation, at: Namespace, outgoing: OutgoingWrite) => Promise<BeforeImages | undefined>}
   */
  async #into(operation, at, outgoing) {
    const tracked = await this.#tracked(at);
    outgoing.name =
      tracked.database === this.target.database
        ? tracked.collection
        : `${tracked.database}.${tracked.collection}`;
    outgoing.insertsUnknown = () => this.#tellOnce({ op: 'insertsUnknown', place: tracked.number });
    const noteFailure = async (/** @type {any} */ reply) => {
      const isInBulk = nameOf(operation.command) === 'bulkwrite' && Number(contentOf(reply).nErrors) > 0;
      // Without a reply, the write may have failed.
      if (!reply || !outgoing.isAcknowledged || isInBulk || hasWriteErrors(reply))
        await this.#tellOnce({ op: 'failedWrite', place: tracked.number });
    };
    // A range that fails leaves no images, since they are part of its transaction.
    if (nameOf(operation.command) !== 'insert' && !isReadBack(operation.options.session))
      outgoing.afterwards(noteFailure, { evenOnFailure: true });
    return tracked.hasDocuments ? new BeforeImages(this.store, operation, tracked) : undefined;
  }

  /**
   * Stores the before-images that a command needs.
   * @type {(operation: Operation, outgoing: OutgoingWrite) => Promise<void>}
   */
  async #prepare(operation, outgoing) {
    const [{ database, command }, name] = [operation, nameOf(operation.command)];
    const [[spelt, subject]] = Object.entries(command);
    const [at, write] = [{ database, collection: String(subject) }, WRITES[name]];
    if (write && typeof subject === 'string') {
      const images = await this.#into(operation, at, outgoing);
      return images && write(images, outgoing);
    }
    if (DEFINITIONS.has(name) && typeof subject === 'string') {
      const { isThere } = await this.#tracked(at);
      if (isThere && mentions(command, MAY_DELETE))
        await this.reportGap(
          `any documents that the server deletes for the new lifetime or cap of ${subject}`,
        );
      return;
    }
    if (name === 'bulkwrite') return this.#bulkWrite(operation, outgoing);
    if (name === 'aggregate') return this.#output(operation, outgoing);
    if (name === 'drop') return this.#drop(operation, await this.#tracked(at), outgoing);
    if (name === 'renamecollection')
      return this.#rename(operation, splitNamespace(subject), splitNamespace(command.to), outgoing);
    if (name !== 'dropdatabase') return this.reportGap(`the command \`${spelt}\`, which miri does not know`);
    for (const { name: collection } of await operation.listCollections(database, {}, { nameOnly: true }))
      if (!/^system\.(views|buckets|profile)/.test(collection))
        await this.#drop(operation, await this.#tracked({ database, collection }), outgoing);
  }

  /** @type {(operation: Operation, outgoing: OutgoingWrite) => Promise<void>} */
  async #bulkWrite(operation, outgoing) {
    const total = { mostMatches: 0, insertsUnknown: false };
    /** @type {string[]} */
    const names = [];
    for (const part of partsOfBulkWrite(operation.list('ops'), operation.list('nsInfo'))) {
      const images = await this.#into(operation, part, outgoing);
      const forecast = images && (await writes.saveForBulkPart(images, outgoing, part));
      total.mostMatches += forecast?.mostMatches ?? Infinity;
      total.insertsUnknown ||= Boolean(forecast?.insertsUnknown);
      names.push(outgoing.name);
    }
    // The reply has only totals over all collections.
    outgoing.name = names.join(' or ');
    writes.checkReply(undefined, outgoing, total);
  }

  /** @type {(operation: Operation, outgoing: OutgoingWrite) => Promise<void>} */
  async #output(operation, outgoing) {
    const output = outputOf(operation.command);
    const at = namespaceOfOutput(output, operation.database);
    const images = await this.#into(operation, at, outgoing);
    if (fieldOf(output, 'timeseries')) return this.reportGap(`the time series ${at.collection}`);
    if (!images) return;
    const replaces = fieldOf(operation.command.pipeline.at(-1), '$out');
    await (replaces
      ? outputs.saveWholeCollection(images, outgoing, { deletes: true })
      : outputs.merge(images, outgoing, operation.database));
  }

  /**
   * Tells miri that a tracked collection exists under this name, after a rename or a failed drop.
   * @type {(tracked: TrackedCollection, collection: string) => Promise<void>}
   */
  async #recordName(tracked, collection) {
    await this.ask({ op: 'renamed', place: tracked.number, collection });
    this.#collections.delete(`${tracked.database}.${tracked.collection}`);
    this.#collections.set(`${tracked.database}.${collection}`, Object.assign(tracked, { collection }));
  }

  /** @type {(operation: Operation, tracked: TrackedCollection, outgoing: OutgoingWrite) => Promise<void>} */
  async #drop(operation, tracked, outgoing) {
    const images = new BeforeImages(this.store, operation, tracked);
    if (tracked.hasDocuments) await images.saveMatching({ filter: {} }, { deletes: true });
    if (tracked.isCapped && !(await images.isInOrderOfIds()))
      await this.reportGap(
        `the order of the capped ${tracked.collection}, whose documents return in that of their \`_id\`s`,
      );
    await this.ask({ op: 'drops', place: tracked.number });
    const forget = async (/** @type {unknown} */ reply) => {
      if (reply) this.#collections.delete(`${tracked.database}.${tracked.collection}`);
      else await this.#recordName(tracked, tracked.collection);
    };
    outgoing.afterwards(forget, { evenOnFailure: true });
  }

  /** @type {(operation: Operation, from: Namespace, to: Namespace, outgoing: OutgoingWrite) => Promise<void>} */
  async #rename(operation, from, to, outgoing) {
    const source = await this.#tracked(from);
    if (outgoing.command.dropTarget || this.#collections.has(`${to.database}.${to.collection}`))
      await this.#drop(operation, await this.#tracked(to), outgoing);
    if (from.database === to.database)
      return outgoing.afterwards(() => this.#recordName(source, to.collection));
    // A rename between databases amounts to a copy and a drop.
    await this.#drop(operation, source, outgoing);
    outgoing.afterwards(
      async () =>
        void (await new BeforeImages(this.store, operation, await this.#tracked(to, true)).saveAllAsAbsent()),
    );
  }
}

function ignore() {}

exports.UndoRecorder = UndoRecorder;
