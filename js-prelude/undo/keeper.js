'use strict';
// Holds each write of one step back until its before-images are stored, or it is noted as not kept.
// miri keeps the list of the step's collections, with their options and indexes.

const { Images } = require('./images.js');
const { unkeepable } = require('./link.js');
const { mentions } = require('./statements.js');
const writes = require('./writes.js');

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
 * @property {() => unknown} newId
 * @property {(what: string) => Promise<void>} gap
 * @property {() => Promise<void>} insertsUnknown the `_id`s are known only once it has ended
 * @property {(work: (reply: any) => Promise<void>, when?: { evenOnFailure: boolean }) => void} afterwards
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
const DEFINITIONS = new Set('create createindexes dropindexes deleteindexes collmod'.split(' '));
const CHANGE_NOTHING = new Set(
  `find getmore killcursors count distinct explain geonear hello ismaster ping buildinfo atlasversion
  listcollections listindexes listdatabases listcommands listshards collstats dbstats datasize dbhash validate
  serverstatus hostinfo connectionstatus currentop getparameter getlog getcmdlineopts getlasterror getnonce
  replsetgetstatus replsetgetconfig getdefaultrwconcern usersinfo rolesinfo whatsmyuri isdbgrid top profile
  saslstart saslcontinue authenticate logout startsession endsessions refreshsessions committransaction
  aborttransaction compact reindex plancacheclear fsync`.split(/\s+/),
);

/** @param {any} command */
const outputOf = (command) => command.pipeline?.at?.(-1)?.$out ?? command.pipeline?.at?.(-1)?.$merge;

/** @param {any} command */
function mayWrite(command) {
  const name = Object.keys(command)[0].toLowerCase();
  if (name === 'aggregate') return Boolean(outputOf(command));
  return name === 'mapreduce' ? !command.out?.inline : !CHANGE_NOTHING.has(name);
}

/** @param {string} namespace */
const split = (namespace) => /** @type {[string, string]} */ (namespace.split(/\.(.*)/s).slice(0, 2));

class Keeper {
  /** @type {Map<string, Place>} by its present name */
  #places = new Map();
  /** @type {Set<string>} */
  #told = new Set();
  /** One at a time, so that a document's first image is the earliest. */
  #turn = Promise.resolve();
  #writes = 0;

  /**
   * @param {Keeping} keeping
   * @param {{ database: string, checkpoints: string }} target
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
      reserve(bytes) {
        if ((room -= bytes) >= 0) return;
        const error = new Error(keeping.refusal);
        fail(error);
        throw error;
      },
    };
  }

  /** @type {(database: string, command: any) => boolean} */
  cares(database, command) {
    const isOwn = database === this.target.database && Object.values(command)[0] === this.target.checkpoints;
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

  /** @type {(database: string, collection: string, isNew?: boolean) => Promise<Place>} */
  async #place(database, collection, isNew = false) {
    const known = this.#places.get(`${database}.${collection}`);
    if (known && !isNew) return known;
    const place = { database, collection, ...(await this.ask({ op: 'touch', database, collection, isNew })) };
    this.#places.set(`${database}.${collection}`, place);
    return place;
  }

  /**
   * @param {import('./link.js').Link} link
   * @param {any[]} args of the script's call
   * @param {any} client the run's, or none for a connection that the script opened
   */
  async pass(link, args, client) {
    /** @type {Parameters<Outgoing['afterwards']>[]} */
    const later = [];
    const out = /** @type {Outgoing} */ ({
      command: args[1],
      newId: () => client.options.pkFactory.createPk(),
      gap: this.gap,
      afterwards: (...work) => void later.push(work),
    });
    const send = () => Promise.allSettled([link.call([args[0], out.command, ...args.slice(2)])]);
    const pinned = await this.inTurn(async () => {
      if (!client) return void (await this.gap('writes on a connection that the script opened'));
      // A write that chooses one document keeps the turn, so that the next chooses another. If the
      // application has taken that document meanwhile, it chooses again.
      for (let tries = 1; ; tries += 1) {
        [out.command, out.isPinned] = [args[1], false];
        await this.#prepare(link, args[0].db, out);
        if (!out.isPinned) return undefined;
        const settled = await send();
        if (settled[0].status === 'rejected' || !writes.hasMissed(settled[0].value)) return settled;
        if (tries === MAX_CHOICES) throw unkeepable('each document that matched changed before the write');
      }
    });
    const [sent] = pinned ?? (await send());
    const reply = sent.status === 'fulfilled' ? sent.value : undefined;
    for (const [work, when] of later) {
      if (reply) await this.inTurn(() => work(reply));
      // The write's own error says more, and may be the cause of this one.
      else if (when?.evenOnFailure) await this.inTurn(() => work(reply)).catch(ignore);
    }
    if (sent.status === 'rejected') throw sent.reason;
    return reply;
  }

  /** @type {(link: import('./link.js').Link, database: string, out: Outgoing) => Promise<void>} */
  async #prepare(link, database, out) {
    const [[spelt, subject]] = Object.entries(out.command);
    const name = spelt.toLowerCase();
    /** @type {(place: Place, keep: (images: Images, out: Outgoing) => Promise<void>) => Promise<void>} */
    const into = async (place, keep) => {
      out.name =
        place.database === this.target.database ? place.collection : `${place.database}.${place.collection}`;
      out.insertsUnknown = () => this.#tellOnce({ op: 'insertsUnknown', place: place.number });
      const noteFailure = async (/** @type {any} */ reply) => {
        if (writes.hasFailed(reply)) await this.#tellOnce({ op: 'failedWrite', place: place.number });
      };
      if (name !== 'insert') out.afterwards(noteFailure, { evenOnFailure: true });
      if (place.hasDocuments) await keep(new Images(this.store, link, place), out);
    };
    const write = WRITES[name];
    if (write && typeof subject === 'string') return into(await this.#place(database, subject), write);
    if (DEFINITIONS.has(name) && typeof subject === 'string') {
      const { isThere } = await this.#place(database, subject);
      if (isThere && mentions(out.command, MAY_DELETE))
        await this.gap(`any documents that the server deletes for the new lifetime or cap of ${subject}`);
      return;
    }
    if (name === 'drop') return this.#drop(link, await this.#place(database, String(subject)), out);
    if (name === 'renamecollection')
      return this.#rename(link, split(String(subject)), split(String(out.command.to)), out);
    if (name === 'dropdatabase') {
      for await (const listed of link.batches(database, {
        listCollections: 1,
        nameOnly: true,
        cursor: { batchSize: 1e6 },
      }))
        for (const { name } of listed.filter(({ name }) => !/^system\.(views|buckets|profile)/.test(name)))
          await this.#drop(link, await this.#place(database, name), out);
      return;
    }
    if (name !== 'aggregate') return this.gap(`the command \`${spelt}\`, which miri does not know`);
    const output = outputOf(out.command);
    const named = output.into ?? output;
    const place = await this.#place(named.db ?? database, named.coll ?? String(named));
    if (output.timeseries) await this.gap(`the time series ${place.collection}`);
    else if (out.command.pipeline.at(-1).$out)
      await into(place, (images) => writes.ofEverything(images, out, true));
    else await into(place, (images) => writes.merge(images, out, database));
  }

  /** @type {(place: Place, collection: string) => Promise<void>} */
  async #settle(place, collection) {
    await this.ask({ op: 'stands', place: place.number, collection });
    this.#places.delete(`${place.database}.${place.collection}`);
    this.#places.set(`${place.database}.${collection}`, Object.assign(place, { collection }));
  }

  /** @type {(link: import('./link.js').Link, place: Place, out: Outgoing) => Promise<void>} */
  async #drop(link, place, out) {
    if (place.hasDocuments)
      await new Images(this.store, link, place).ofMatching({ filter: {} }, { deletes: true });
    await this.ask({ op: 'drops', place: place.number });
    const forget = async (/** @type {unknown} */ reply) => {
      if (reply) this.#places.delete(`${place.database}.${place.collection}`);
      else await this.#settle(place, place.collection);
    };
    out.afterwards(forget, { evenOnFailure: true });
  }

  /** @type {(link: import('./link.js').Link, from: [string, string], to: [string, string], out: Outgoing) => Promise<void>} */
  async #rename(link, from, to, out) {
    const source = await this.#place(...from);
    if (out.command.dropTarget || this.#places.has(to.join('.')))
      await this.#drop(link, await this.#place(...to), out);
    if (from[0] === to[0]) return out.afterwards(() => this.#settle(source, to[1]));
    // Between databases it is a copy and a drop.
    await this.#drop(link, source, out);
    out.afterwards(
      async () => void (await new Images(this.store, link, await this.#place(...to, true)).ofAllAsAbsent()),
    );
  }
}

function ignore() {}

module.exports = { DEFINITIONS, Keeper, mayWrite, outputOf };
