'use strict';
// Sees each command where all of them pass, below the shell and the driver, and keeps the names in it.
// While a step keeps images for undo, its writes go through the keeper.

const Module = /** @type {any} */ (require('node:module'));
const { DEFINITIONS, mayWrite } = require('../undo/keeper.js');
const { Link, isAsync } = require('../undo/link.js');
const { listOf } = require('../undo/statements.js');

const WRITES = ['insert', 'update', 'delete', 'findAndModify', 'findandmodify'];
const RESHAPES = ['drop', 'dropDatabase', 'renameCollection'];
const WATCHED = new Set([...WRITES, ...RESHAPES, 'find', 'count', 'distinct', 'aggregate']);
const PARTS = 'filter query pipeline update updates deletes remove upsert to dropTarget'.split(' ');
/** Below these keys, strings are the names of fields and collections. */
const NAMING = new Set('$rename $unset $out $merge from as localField foreignField to'.split(' '));
const FLAGS = new Set(['$project', 'upsert', 'remove', 'dropTarget']);
/** A loop repeats a few shapes, so a sample of a long list has them all but the rarest. */
const SAMPLED_ITEMS = 32;
const MAX_SHAPES = 200;
const MAX_DEPTH = 12;

/**
 * `value` with `null` in the place of all data.
 * @param {any} value
 * @param {string} under the nearest key of `NAMING` or `FLAGS`
 * @param {number} depth
 * @returns {unknown}
 */
function shapeOf(value, under, depth) {
  if (typeof value === 'string') return NAMING.has(under) || value.startsWith('$') ? value : null;
  if (typeof value !== 'object') return FLAGS.has(under) ? Boolean(value) : null;
  if (value === null || value._bsontype || ArrayBuffer.isView(value) || depth > MAX_DEPTH) return null;
  if (Array.isArray(value)) {
    const every = Math.ceil(value.length / SAMPLED_ITEMS);
    const sample = [];
    for (let at = 0; at < value.length; at += every) sample.push(shapeOf(value[at], under, depth + 1));
    return sample;
  }
  const members = [];
  for (const [key, member] of Object.entries(value))
    members.push([key, shapeOf(member, NAMING.has(key) || FLAGS.has(key) ? key : under, depth + 1)]);
  return members.length > 0 ? Object.fromEntries(members) : null;
}

/**
 * Calls `then` unless the command surely leaves every existing document as it is.
 * @type {(command: any, reply: unknown, then: () => void) => void}
 */
function whenDocumentsChange(command, reply, then) {
  const name = Object.keys(command)[0];
  if (name === 'insert' || DEFINITIONS.has(name.toLowerCase()) || !mayWrite(command)) return;
  if (!WRITES.includes(name) || !(reply instanceof Promise)) return then();
  reply.then((answer) => {
    const { n, nModified, lastErrorObject: found, writeErrors } = answer?.toObject?.() ?? answer ?? {};
    // A write of many documents that fails half-way reports none of those that it changed.
    const isOfMany = listOf(command.updates ?? command.deletes).some(
      ({ multi, limit }) => multi || limit === 0,
    );
    const changed = found ? found.updatedExisting !== false && found.n : (nModified ?? n ?? 1);
    if (Number(changed) > 0 || (writeErrors && isOfMany)) then();
  }, then);
}

class Commands {
  /** @type {WeakSet<object>} */
  #watchedPrototypes = new WeakSet();
  /** @type {{ shapes: Set<string>, changedData: boolean, changedDocuments: boolean } | undefined} */
  #seen;
  /** The backfills that are under way. */
  #backfills = 0;
  /** The collection of backfill checkpoints, whose writes are miri's own. */
  ignored = '';

  /** @type {import('../undo/keeper.js').Keeper | undefined} */
  keeper;
  /** @type {import('../trial/redirect.js').Redirect | undefined} */
  redirect;
  /** @type {((error: unknown) => void) | undefined} hears of each command that the server refuses */
  onFailure;
  /** @type {WeakMap<object, any>} the last client of each driver */
  #clients = new WeakMap();
  /** The run's clients have it, and those that a script opens do not. */
  appName = '';

  /** @param {any} client a connected `MongoClient` */
  watch(client) {
    const [server] = client.topology?.s.servers.values() ?? [];
    const prototype = (server?.pool ?? server?.s.pool)?.options.connectionType?.prototype;
    if (prototype && client.options?.appName === this.appName) this.#clients.set(prototype, client);
    if (prototype) this.#patch(prototype);
    return Boolean(prototype);
  }

  /** Watches the copies of the driver that scripts have loaded, as Mongoose's. False if one was not watched before. */
  watchLoadedDrivers() {
    const files = Object.keys(Module._cache).filter((file) =>
      file.endsWith('/mongodb/lib/cmap/connection.js'),
    );
    const prototypes = files.flatMap((file) => Module._cache[file].exports.Connection?.prototype ?? []);
    return prototypes.filter((prototype) => this.#patch(prototype)).length === 0;
  }

  /** @param {any} prototype of a driver's `Connection` */
  #patch(prototype) {
    if (this.#watchedPrototypes.has(prototype)) return false;
    this.#watchedPrototypes.add(prototype);
    const [commands, send] = [this, prototype.command];
    prototype.command = function (/** @type {any[]} */ ...args) {
      const { keeper, onFailure, redirect } = commands;
      if (!onFailure && !redirect?.cares(args[1]) && !keeper?.cares(args[0].db, args[1])) {
        const reply = send.apply(this, args);
        commands.#note(args[0].db, args[1], reply);
        return reply;
      }
      const reply = commands.#pass(new Link(this, send, args), args, commands.#clients.get(prototype));
      commands.#note(args[0].db, args[1], reply);
      if (isAsync(send)) return reply;
      return void reply.then((answer) => args[3](undefined, answer), args[3]);
    };
    return true;
  }

  /** @type {(link: Link, args: any[], usualClient: any) => Promise<unknown>} */
  async #pass(link, args, usualClient) {
    const { keeper, onFailure } = this;
    if (onFailure && !link.inTransaction && mayWrite(args[1])) {
      const error = new Error(
        'with `transaction = true`, a script cannot write on another connection, or with concerns of its own',
      );
      onFailure(error);
      throw error;
    }
    const client = args[2]?.session?.client ?? usualClient;
    const [own, report] = [
      client?.options?.appName === this.appName && client,
      args[2]?.session && onFailure,
    ];
    if (this.redirect) return this.redirect.pass(link, args, Boolean(own));
    try {
      const reply = await (keeper?.cares(args[0].db, args[1])
        ? keeper.pass(link, args, own)
        : link.call(args));
      const [refusal] =
        (report && WRITES.includes(Object.keys(args[1])[0]) && (reply.toObject?.() ?? reply).writeErrors) ||
        [];
      if (refusal)
        report(Object.assign(new Error(refusal.errmsg), { name: 'MongoServerError', code: refusal.code }));
      return reply;
    } catch (error) {
      if (report && link.inTransaction) report(error);
      throw error;
    }
  }

  /** @param {() => Promise<unknown>} work whose commands are miri's own */
  async unseen(work) {
    const [keeper, seen] = [this.keeper, this.#seen];
    [this.keeper, this.#seen] = [undefined, undefined];
    await work().finally(() => ([this.keeper, this.#seen] = [keeper, seen]));
  }

  /**
   * A backfill goes on from its checkpoint, so its writes are no reason against a retry.
   * @template T
   * @param {Promise<T>} backfill
   */
  checkpointed(backfill) {
    this.#backfills += 1;
    return backfill.finally(() => (this.#backfills -= 1));
  }

  begin() {
    this.#seen = { shapes: new Set(), changedData: false, changedDocuments: false };
  }

  /** What was sent since `begin`. */
  end() {
    const seen = this.#seen;
    this.#seen = undefined;
    if (!seen) return undefined;
    const { shapes, ...changes } = seen;
    return { commands: [...shapes].map((shape) => JSON.parse(shape)), ...changes };
  }

  /**
   * @param {string} database
   * @param {any} command
   * @param {unknown} reply a promise, except from the oldest drivers
   */
  #note(database, command, reply) {
    const [seen, name] = [this.#seen, Object.keys(command)[0]];
    if (!seen || command[name] === this.ignored) return;
    if (!seen.changedDocuments && this.#backfills === 0)
      whenDocumentsChange(command, reply, () => (seen.changedDocuments = true));
    if (!WATCHED.has(name)) return;
    if (seen.shapes.size < MAX_SHAPES) {
      const parts = PARTS.filter((part) => part !== name && command[part] !== undefined);
      const valueOf = (/** @type {string} */ part) =>
        part === 'updates' || part === 'deletes' ? listOf(command[part]) : command[part];
      const shapes = parts.map((part) => [part, shapeOf(valueOf(part), part, 0)]);
      seen.shapes.add(
        JSON.stringify({ [name]: String(command[name]), $db: database, ...Object.fromEntries(shapes) }),
      );
    }
    const output = name === 'aggregate' ? command.pipeline?.at?.(-1) : undefined;
    seen.changedData ||= RESHAPES.includes(name) || Boolean(output?.$out ?? output?.$merge);
    if (seen.changedData || !WRITES.includes(name)) return;
    if (!(reply instanceof Promise)) return void (seen.changedData = true);
    const count = (/** @type {any} */ answer) => {
      const { n, nModified, upserted, lastErrorObject } = answer?.toObject?.() ?? answer ?? {};
      seen.changedData ||= Boolean(upserted) || Number(nModified ?? n ?? lastErrorObject?.n) > 0;
    };
    reply.then(count).catch(() => {});
  }
}

exports.Commands = Commands;
