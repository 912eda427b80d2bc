'use strict';
// Holds each write of one step back until its before-images are stored, or it is noted as not kept.
// miri keeps the list of the step's collections, with their options and indexes.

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
const { fieldOf, mentions } = require('./statements.js');
const writes = require('./writes.js');

/** @typedef {import('../adapter/operation.js').Operation} Operation */
/** @typedef {import('../adapter/commands.js').Namespace} Namespace */
/**
 * @typedef {object} TrackedCollection one collection, through its renames
 * @property {number} number
 * @property {string} database
 * @property {string} collection
 * @property {boolean} hasDocuments false for a view, and for what cannot be kept
 * @property {boolean} isThere it existed before the step
 * @property {boolean} hasCollation
 * @property {boolean} isCapped
 */
/**
 * @typedef {object} OutgoingWrite a command on its way
 * @property {any} command may be replaced by one that does the same
 * @property {string} name of its collection, for people
 * @property {boolean} [isPinned] its filter was narrowed to the one document that has an image
 * @property {boolean} isAcknowledged
 * @property {(matches: number) => number} mostOfAllTries the reply to a retry may be that of the first try
 * @property {() => unknown} newId
 * @property {(what: string) => Promise<void>} reportGap
 * @property {() => Promise<void>} insertsUnknown the `_id`s are known only once it has ended
 * @property {(work: (reply: any, error: unknown) => Promise<void>, when?: { evenOnFailure: boolean }) => void} afterwards
 */
/**
 * @typedef {object} UndoSettings
 * @property {string} step
 * @property {string} images
 * @property {number} expiresAt
 * @property {number} room in bytes
 * @property {string} refusal what to say past that
 * @property {boolean} needsMajority
 */

/** @type {Record<string, ((images: BeforeImages, outgoing: OutgoingWrite) => Promise<void>) | undefined>} */
const WRITES = {
  insert: writes.insert,
  update: writes.update,
  delete: writes.remove,
  findandmodify: writes.findAndModify,
};
const MAX_CHOICES = 100;
const MAY_DELETE = ['expireAfterSeconds', 'cappedSize', 'cappedMax'];

class UndoRecorder {
  /** @type {Map<string, TrackedCollection>} by its present name */
  #collections = new Map();
  /** @type {Set<string>} */
  #told = new Set();
  /** One at a time, so that a document's first image is the earliest. */
  #queue = Promise.resolve();
  #writes = 0;
  /** @type {WeakMap<object, { retryNumber: string, most: number }>} of each session's last write */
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
      // On one primary, a write cannot outlast the image before it.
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

  /** @param {object} fact */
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

  /** @type {(at: Namespace, isNew?: boolean) => Promise<TrackedCollection>} */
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
      // A write that chooses one document keeps the turn, so that the next chooses another. If the
      // application has taken that document meanwhile, it chooses again.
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
    // The server answers this only once it has done the write, which must come before miri looks at what the step left.
    if (!outgoing.isAcknowledged && operation.client) await operation.run('admin', { ping: 1 }).catch(ignore);
    const [reply, error] =
      sent.status === 'fulfilled' ? [sent.value ?? {}, undefined] : [undefined, sent.reason];
    for (const [work, when] of later) {
      if (!reply && !when?.evenOnFailure) continue;
      await this.enqueue(() => work(reply, error)).catch(async (/** @type {any} */ own) => {
        // The write's own outcome stands, unless its transaction takes it back too.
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
   * Makes `outgoing` a write to this collection.
   * @type {(operation: Operation, at: Namespace, outgoing: OutgoingWrite) => Promise<BeforeImages | undefined>} none if it has no documents to keep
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
      // Without a reply, nothing says that the write has succeeded.
      if (!reply || !outgoing.isAcknowledged || isInBulk || hasWriteErrors(reply))
        await this.#tellOnce({ op: 'failedWrite', place: tracked.number });
    };
    if (nameOf(operation.command) !== 'insert') outgoing.afterwards(noteFailure, { evenOnFailure: true });
    return tracked.hasDocuments ? new BeforeImages(this.store, operation, tracked) : undefined;
  }

  /** @type {(operation: Operation, outgoing: OutgoingWrite) => Promise<void>} */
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
    // The reply has only the sums.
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

  /** @type {(tracked: TrackedCollection, collection: string) => Promise<void>} */
  async #recordName(tracked, collection) {
    await this.ask({ op: 'stands', place: tracked.number, collection });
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
    // Between databases it is a copy and a drop.
    await this.#drop(operation, source, outgoing);
    outgoing.afterwards(
      async () =>
        void (await new BeforeImages(this.store, operation, await this.#tracked(to, true)).saveAllAsAbsent()),
    );
  }
}

function ignore() {}

exports.UndoRecorder = UndoRecorder;
