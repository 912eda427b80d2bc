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
const { contentOf, hasWriteErrors } = require('../adapter/link.js');
const { asTheWritesOwn, unkeepable } = require('./failures.js');
const { Images } = require('./images.js');
const outputs = require('./outputs.js');
const { fieldOf, mentions } = require('./statements.js');
const writes = require('./writes.js');

/** @typedef {import('../adapter/link.js').Link} Link */
/** @typedef {import('../adapter/commands.js').Namespace} Namespace */
/**
 * @typedef {object} Place one collection, through its renames
 * @property {number} number
 * @property {string} database
 * @property {string} collection
 * @property {boolean} hasDocuments false for a view, and for what cannot be kept
 * @property {boolean} isThere it existed before the step
 * @property {boolean} hasCollation
 * @property {boolean} isCapped
 */
/**
 * @typedef {object} Outgoing a command on its way
 * @property {any} command may be replaced by one that does the same
 * @property {string} name of its collection, for people
 * @property {boolean} [isPinned] its filter was narrowed to the one document that has an image
 * @property {boolean} isAcknowledged
 * @property {(matches: number) => number} mostOfAllTries the reply to a retry may be that of the first try
 * @property {() => unknown} newId
 * @property {(what: string) => Promise<void>} gap
 * @property {() => Promise<void>} insertsUnknown the `_id`s are known only once it has ended
 * @property {(work: (reply: any, error: unknown) => Promise<void>, when?: { evenOnFailure: boolean }) => void} afterwards
 */
/**
 * @typedef {object} Keeping
 * @property {string} step
 * @property {string} images
 * @property {number} expiresAt
 * @property {number} room in bytes
 * @property {string} refusal what to say past that
 * @property {boolean} needsMajority
 */

/** @type {Record<string, ((images: Images, out: Outgoing) => Promise<void>) | undefined>} */
const WRITES = {
  insert: writes.insert,
  update: writes.update,
  delete: writes.remove,
  findandmodify: writes.findAndModify,
};
const MAX_CHOICES = 100;
const MAY_DELETE = ['expireAfterSeconds', 'cappedSize', 'cappedMax'];

class Keeper {
  /** @type {Map<string, Place>} by its present name */
  #places = new Map();
  /** @type {Set<string>} */
  #told = new Set();
  /** One at a time, so that a document's first image is the earliest. */
  #turn = Promise.resolve();
  #writes = 0;
  /** @type {WeakMap<object, { retryNumber: string, most: number }>} of each session's last write */
  #forecasts = new WeakMap();

  /**
   * @param {Keeping} keeping
   * @param {{ database: string, state: { checkpoints: string } }} target
   * @param {(question: object) => Promise<any>} ask
   * @param {(error: Error) => void} fail ends the step, even if the script catches the error
   */
  constructor(keeping, target, ask, fail) {
    this.target = target;
    this.ask = ask;
    let { room } = keeping;
    /** @type {import('./images.js').Store} */
    this.store = {
      ...keeping,
      database: target.database,
      expiresAt: new Date(keeping.expiresAt),
      // On one primary, a write cannot outlast the image before it.
      writeConcern: { w: keeping.needsMajority ? 'majority' : 1 },
      nextWrite: () => (this.#writes += 1),
      isFull: () => room < 0,
      reserve(bytes) {
        if ((room -= bytes) >= 0) return;
        const error = new Error(keeping.refusal);
        fail(error);
        throw error;
      },
    };
  }

  /** @param {Link} link */
  cares({ database, command }) {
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

  gap = (/** @type {string} */ what) => this.#tellOnce({ op: 'gap', what });

  /** @type {<T>(work: () => Promise<T>) => Promise<T>} */
  inTurn(work) {
    const done = this.#turn.then(work);
    this.#turn = done.then(ignore, ignore);
    return done;
  }

  /** @type {(at: Namespace, isNew?: boolean) => Promise<Place>} */
  async #place({ database, collection }, isNew = false) {
    const known = this.#places.get(`${database}.${collection}`);
    if (known && !isNew) return known;
    const place = { database, collection, ...(await this.ask({ op: 'touch', database, collection, isNew })) };
    this.#places.set(`${database}.${collection}`, place);
    return place;
  }

  /** @type {(sent: Link, matches: number) => number} */
  #mostOfAllTries({ retryNumber, options: { session } }, matches) {
    if (!retryNumber) return matches;
    const last = this.#forecasts.get(session);
    const most = last?.retryNumber === retryNumber ? Math.max(last.most, matches) : matches;
    this.#forecasts.set(session, { retryNumber, most });
    return most;
  }

  /** @type {import('../adapter/gateway.js').Stage['pass']} */
  async pass(link, onward) {
    /** @type {Parameters<Outgoing['afterwards']>[]} */
    const later = [];
    const out = /** @type {Outgoing} */ ({
      command: link.command,
      isAcknowledged: link.isAcknowledged,
      mostOfAllTries: (matches) => this.#mostOfAllTries(link, matches),
      newId: () => link.client.options.pkFactory.createPk(),
      gap: this.gap,
      afterwards: (...work) => void later.push(work),
    });
    const send = () => Promise.allSettled([onward(link.with({ command: out.command }))]);
    const pinned = await this.inTurn(async () => {
      if (!link.client) return void (await this.gap('writes on a connection that the script opened'));
      // A write that chooses one document keeps the turn, so that the next chooses another. If the
      // application has taken that document meanwhile, it chooses again.
      for (let tries = 1; ; tries += 1) {
        [out.command, out.isPinned, later.length] = [link.command, false, 0];
        await this.#prepare(link, out).catch((error) => Promise.reject(asTheWritesOwn(error, link)));
        if (!out.isPinned) return undefined;
        const settled = await send();
        if (settled[0].status === 'rejected' || !writes.hasMissed(settled[0].value)) return settled;
        if (tries === MAX_CHOICES) throw unkeepable('each document that matched changed before the write');
      }
    });
    const [sent] = pinned ?? (await send());
    // The server answers this only once it has done the write, which must come before miri looks at what the step left.
    if (!out.isAcknowledged && link.client) await link.run('admin', { ping: 1 }).catch(ignore);
    const [reply, error] =
      sent.status === 'fulfilled' ? [sent.value ?? {}, undefined] : [undefined, sent.reason];
    for (const [work, when] of later) {
      if (!reply && !when?.evenOnFailure) continue;
      await this.inTurn(() => work(reply, error)).catch(async (/** @type {any} */ own) => {
        // The write's own outcome stands, unless its transaction takes it back too.
        if (reply && link.inTransaction) throw own;
        await this.gap(`what a write inserted into ${out.name}, since miri could not note it`).catch(ignore);
      });
    }
    if (sent.status === 'rejected') throw sent.reason;
    return sent.value;
  }

  /**
   * Makes `out` a write to this collection.
   * @type {(link: Link, at: Namespace, out: Outgoing) => Promise<Images | undefined>} none if it has no documents to keep
   */
  async #into(link, at, out) {
    const place = await this.#place(at);
    out.name =
      place.database === this.target.database ? place.collection : `${place.database}.${place.collection}`;
    out.insertsUnknown = () => this.#tellOnce({ op: 'insertsUnknown', place: place.number });
    const noteFailure = async (/** @type {any} */ reply) => {
      const isInBulk = nameOf(link.command) === 'bulkwrite' && Number(contentOf(reply).nErrors) > 0;
      // Without a reply, nothing says that the write has succeeded.
      if (!reply || !out.isAcknowledged || isInBulk || hasWriteErrors(reply))
        await this.#tellOnce({ op: 'failedWrite', place: place.number });
    };
    if (nameOf(link.command) !== 'insert') out.afterwards(noteFailure, { evenOnFailure: true });
    return place.hasDocuments ? new Images(this.store, link, place) : undefined;
  }

  /** @type {(link: Link, out: Outgoing) => Promise<void>} */
  async #prepare(link, out) {
    const [{ database, command }, name] = [link, nameOf(link.command)];
    const [[spelt, subject]] = Object.entries(command);
    const [at, write] = [{ database, collection: String(subject) }, WRITES[name]];
    if (write && typeof subject === 'string') {
      const images = await this.#into(link, at, out);
      return images && write(images, out);
    }
    if (DEFINITIONS.has(name) && typeof subject === 'string') {
      const { isThere } = await this.#place(at);
      if (isThere && mentions(command, MAY_DELETE))
        await this.gap(`any documents that the server deletes for the new lifetime or cap of ${subject}`);
      return;
    }
    if (name === 'bulkwrite') return this.#bulkWrite(link, out);
    if (name === 'aggregate') return this.#output(link, out);
    if (name === 'drop') return this.#drop(link, await this.#place(at), out);
    if (name === 'renamecollection')
      return this.#rename(link, splitNamespace(subject), splitNamespace(command.to), out);
    if (name !== 'dropdatabase') return this.gap(`the command \`${spelt}\`, which miri does not know`);
    for (const { name: collection } of await link.listCollections(database, {}, { nameOnly: true }))
      if (!/^system\.(views|buckets|profile)/.test(collection))
        await this.#drop(link, await this.#place({ database, collection }), out);
  }

  /** @type {(link: Link, out: Outgoing) => Promise<void>} */
  async #bulkWrite(link, out) {
    const total = { mostMatches: 0, insertsUnknown: false };
    /** @type {string[]} */
    const names = [];
    for (const part of partsOfBulkWrite(link.list('ops'), link.list('nsInfo'))) {
      const images = await this.#into(link, part, out);
      const forecast = images && (await writes.ofBulkPart(images, out, part));
      total.mostMatches += forecast?.mostMatches ?? Infinity;
      total.insertsUnknown ||= Boolean(forecast?.insertsUnknown);
      names.push(out.name);
    }
    // The reply has only the sums.
    out.name = names.join(' or ');
    writes.account(undefined, out, total);
  }

  /** @type {(link: Link, out: Outgoing) => Promise<void>} */
  async #output(link, out) {
    const output = outputOf(link.command);
    const at = namespaceOfOutput(output, link.database);
    const images = await this.#into(link, at, out);
    if (fieldOf(output, 'timeseries')) return this.gap(`the time series ${at.collection}`);
    if (!images) return;
    const replaces = fieldOf(link.command.pipeline.at(-1), '$out');
    await (replaces
      ? outputs.ofEverything(images, out, { deletes: true })
      : outputs.merge(images, out, link.database));
  }

  /** @type {(place: Place, collection: string) => Promise<void>} */
  async #settle(place, collection) {
    await this.ask({ op: 'stands', place: place.number, collection });
    this.#places.delete(`${place.database}.${place.collection}`);
    this.#places.set(`${place.database}.${collection}`, Object.assign(place, { collection }));
  }

  /** @type {(link: Link, place: Place, out: Outgoing) => Promise<void>} */
  async #drop(link, place, out) {
    const images = new Images(this.store, link, place);
    if (place.hasDocuments) await images.ofMatching({ filter: {} }, { deletes: true });
    if (place.isCapped && !(await images.isInOrderOfIds()))
      await this.gap(
        `the order of the capped ${place.collection}, whose documents return in that of their \`_id\`s`,
      );
    await this.ask({ op: 'drops', place: place.number });
    const forget = async (/** @type {unknown} */ reply) => {
      if (reply) this.#places.delete(`${place.database}.${place.collection}`);
      else await this.#settle(place, place.collection);
    };
    out.afterwards(forget, { evenOnFailure: true });
  }

  /** @type {(link: Link, from: Namespace, to: Namespace, out: Outgoing) => Promise<void>} */
  async #rename(link, from, to, out) {
    const source = await this.#place(from);
    if (out.command.dropTarget || this.#places.has(`${to.database}.${to.collection}`))
      await this.#drop(link, await this.#place(to), out);
    if (from.database === to.database) return out.afterwards(() => this.#settle(source, to.collection));
    // Between databases it is a copy and a drop.
    await this.#drop(link, source, out);
    out.afterwards(
      async () => void (await new Images(this.store, link, await this.#place(to, true)).ofAllAsAbsent()),
    );
  }
}

function ignore() {}

exports.Keeper = Keeper;
