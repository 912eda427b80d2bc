'use strict';
// Redirects a script's commands to copies of its collections during a trial. miri makes the copies and says
// where each command goes. A command that cannot go to a copy is refused, so no write reaches the
// application's collections.

const { MAINTENANCE, mayWrite, nameOf, namespaceOfOutput, outputOf } = require('../adapter/commands.js');
const { originalItemsOf } = require('../adapter/operation.js');
const { entriesOf, fieldOf } = require('../undo/statements.js');

/** @typedef {import('../adapter/commands.js').Namespace} Namespace */
/**
 * How a command uses a collection. `src/copies/routing.rs` explains each kind.
 * @typedef {'read' | 'source' | 'join' | 'write' | 'indexes'} Access
 */
/** @typedef {{ bson: string } | { json: unknown } | undefined} Sent */
/** @typedef {{ maxDocuments: number }} Trial */

/**
 * The access of each command whose first field names its collection.
 * @type {Record<string, Access | undefined>}
 */
const ACCESS = {
  find: 'read',
  count: 'read',
  distinct: 'read',
  collstats: 'source',
  listindexes: 'source',
  insert: 'write',
  update: 'write',
  delete: 'write',
  findandmodify: 'write',
  drop: 'write',
  createindexes: 'indexes',
  dropindexes: 'indexes',
};
/** These commands become a `ping`: they change no document, and a copy has no validator or TTL to change. */
const ANSWERED_BY_PING = ['create', 'collmod'];
const JOINS = { $lookup: 'from', $graphLookup: 'from', $unionWith: 'coll' };

/**
 * Converts a `Map` or an object into a new plain object.
 * @param {any} document
 */
const plain = (document) => Object.fromEntries(entriesOf(document));

class Redirect {
  /**
   * This is true once a `ping` has passed, which proves that the driver's commands come through the gateway.
   */
  hasSeenPing = false;
  /**
   * This is true after the call. Work that the script left running is then refused, so it cannot reach the
   * real collections.
   */
  isClosed = false;

  /**
   * @param {Trial} trial
   * @param {(question: object) => Promise<any>} ask
   * @param {any} bson mongosh's BSON library, or undefined under Node.js
   */
  constructor(trial, ask, bson) {
    this.trial = trial;
    this.ask = ask;
    this.bson = bson;
  }

  close() {
    this.isClosed = true;
  }

  /** @param {import('../adapter/operation.js').Operation} operation */
  appliesTo({ command }) {
    const name = nameOf(command);
    this.hasSeenPing ||= name === 'ping';
    return name in ACCESS || name === 'aggregate' || MAINTENANCE.has(name) || mayWrite(command);
  }

  /**
   * Ends the trial without a verdict, even if the script catches the error.
   * @param {string} why
   * @returns {Promise<never>}
   */
  async refuse(why) {
    if (!this.isClosed) await this.ask({ op: 'refuse', why });
    throw new Error(why);
  }

  /** @type {import('../adapter/gateway.js').Stage['handle']} */
  async handle(operation, forward) {
    if (this.isClosed) return this.refuse('the trial has ended');
    if (!operation.client) return this.refuse('it opens a connection of its own');
    const [database, command] = await this.#redirected(operation.database, operation.command, operation);
    // A copy is temporary, so no write needs to wait for a majority.
    if (operation.isAcknowledged && mayWrite(command) && !operation.inTransaction)
      command.writeConcern = { w: 1 };
    if (!operation.inTransaction) delete command.readConcern;
    return forward(operation.with({ database, command }));
  }

  /** @type {(database: string, given: any, operation: import('../adapter/operation.js').Operation) => Promise<[string, any]>} */
  async #redirected(database, given, operation) {
    const [[key, subject]] = Object.entries(given);
    const [name, sent] = [nameOf(given), this.#serialized(given, operation)];
    if (name === 'aggregate') return this.#aggregation(database, given, sent);
    if (ANSWERED_BY_PING.includes(name) && !given.viewOn) return [database, { ping: 1 }];
    const access = ACCESS[name];
    if (!access || typeof subject !== 'string') return this.refuse(`it sends the command \`${key}\``);
    const inserts = originalItemsOf(given.documents).length;
    const copy = await this.#route({ database, collection: subject }, access, { sent, inserts });
    // The copy is emptied instead of dropped, so that it keeps its collation and indexes for the next run.
    if (name === 'drop') return [copy.database, { delete: copy.collection, deletes: [{ q: {}, limit: 0 }] }];
    const command = { ...given, [key]: copy.collection };
    if (name === 'createindexes') command.indexes = given.indexes.map(withoutTtl);
    return [copy.database, command];
  }

  /** @type {(namespace: Namespace, access: Access, about?: object) => Promise<Namespace>} */
  #route(namespace, access, about) {
    return this.ask({ op: 'route', ...namespace, access, ...about });
  }

  /**
   * Serializes the command for miri, which copies the documents that it matches. If that fails, miri assumes
   * that it may match any document.
   * @type {(command: any, operation: import('../adapter/operation.js').Operation) => Sent}
   */
  #serialized(command, operation) {
    const choosing = { ...command, documents: [] };
    try {
      const bytes = operation.bytesOf(choosing);
      return bytes
        ? { bson: bytes.toString('base64') }
        : { json: this.bson.EJSON.serialize(choosing, { relaxed: false }) };
    } catch {
      return undefined;
    }
  }

  /** @type {(database: string, given: any, sent: Sent) => Promise<[string, any]>} */
  async #aggregation(database, given, sent) {
    const [stages, output] = [given.pipeline.map(plain), outputOf(given)];
    const ending = output ? await this.#output(database, stages.pop(), sent) : [];
    const named = { database, collection: given.aggregate };
    const source =
      typeof given.aggregate === 'string'
        ? await this.#route(named, output ? 'source' : 'read', { sent })
        : named;
    const pipeline = [...(await this.#joining(stages, database, source.database)), ...ending];
    return [source.database, { ...given, aggregate: source.collection, pipeline }];
  }

  /**
   * Returns the stages that replace a pipeline's final `$out` or `$merge`.
   * @type {(database: string, stage: any, sent: Sent) => Promise<object[]>}
   */
  async #output(database, { $out, $merge }, sent) {
    const merging = typeof $merge === 'string' ? { into: $merge } : plain($merge);
    if (fieldOf($out, 'timeseries')) return this.refuse('it writes a time series');
    const copy = await this.#route(namespaceOfOutput($out ?? $merge, database), 'write', { sent });
    const into = { db: copy.database, coll: copy.collection };
    return [
      { $limit: this.trial.maxDocuments + 1 },
      $out ? { $out: into } : { $merge: { ...merging, into } },
    ];
  }

  /**
   * Returns `stages` with each joined collection replaced by its copy.
   * @param {any[]} stages
   * @param {string} database that the script named
   * @param {string} runsIn the database of the pipeline's source, or of its copy
   * @returns {Promise<object[]>}
   */
  async #joining(stages, database, runsIn) {
    const rewritten = [];
    for (const stage of stages) {
      const [[name, operand] = ['']] = entriesOf(stage);
      const key = JOINS[/** @type {keyof JOINS} */ (name)];
      if (!key && name !== '$facet') {
        rewritten.push(stage);
        continue;
      }
      const body = typeof operand === 'string' ? { [key]: operand } : plain(operand);
      if (key && body[key] !== undefined) {
        const joined = await this.#route({ database, collection: body[key] }, 'join');
        if (joined.database !== runsIn) return this.refuse('it joins collections of another database');
        body[key] = joined.collection;
      }
      for (const inner of key ? ['pipeline'] : Object.keys(body))
        if (body[inner]) body[inner] = await this.#joining(body[inner], database, runsIn);
      rewritten.push({ [name]: body });
    }
    return rewritten;
  }
}

/** @param {any} index */
const withoutTtl = (index) => new Map(entriesOf(index).filter(([option]) => option !== 'expireAfterSeconds'));

exports.Redirect = Redirect;
