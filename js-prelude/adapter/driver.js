'use strict';
// Wraps the undocumented parts of the Node.js driver that miri uses, for driver 3.6 and later.

const Module = /** @type {any} */ (require('node:module'));

/** @param {any} client */
const isConnected = (client) => Boolean(client.topology);

/**
 * Returns a client's `appName`. Before driver 4.15, only the handshake's metadata has it.
 * @param {any} client
 * @returns {string | undefined}
 */
const appNameOf = (client) => client?.options?.appName ?? client?.options?.metadata?.application?.name;

/**
 * Returns the prototype whose `command` method sends all of a connected client's commands. Drivers before 4
 * have none.
 * @param {any} client
 */
function connectionPrototypeOf(client) {
  const [server] = client.topology?.s?.servers?.values?.() ?? [];
  const prototype = (server?.pool ?? server?.s?.pool)?.options?.connectionType?.prototype;
  return client.options && typeof prototype?.command === 'function' ? prototype : undefined;
}

/** Returns the `Connection` prototype of every loaded copy of the driver, such as the one inside Mongoose. */
function loadedConnectionPrototypes() {
  const files = Object.keys(Module._cache).filter((file) => file.endsWith('/mongodb/lib/cmap/connection.js'));
  // Driver 3 has a class of the same name that takes other arguments. It is not compiled from an ES module.
  const current = files.filter((file) => Module._cache[file].exports.__esModule);
  return current.flatMap((file) => Module._cache[file].exports.Connection?.prototype ?? []);
}

/** @type {(client: any) => Iterable<any>} */
const sessionsOf = (client) => client.s?.activeSessions ?? client.s?.sessions ?? [];

/**
 * Sets the database that `client.db()` returns, which is also the one that Mongoose uses.
 * @type {(client: any, name: string) => void}
 */
function setDefaultDatabase(client, name) {
  client.s.options.dbName = name;
}

/**
 * Makes every operation of `client` use `session`. The driver starts an implicit session for each operation
 * that has none; it now gets this one, and cannot end it.
 * @param {any} client
 * @param {any} session
 * @returns {() => Promise<void>} a function that restores the client and ends the session
 */
function pinSession(client, session) {
  const end = session.endSession.bind(session);
  // Drivers before 5 pass a callback.
  session.endSession = async (/** @type {any[]} */ ...args) =>
    void args.find((one) => typeof one === 'function')?.();
  // The session must not be mistaken for one that the script has left open.
  (client.s.activeSessions ?? client.s.sessions)?.delete(session);
  // Before driver 4.7, the topology starts the implicit sessions.
  const owners = client.topology?.startSession ? [client, client.topology] : [client];
  for (const owner of owners) {
    owner.startSession = (/** @type {any} */ options) => {
      if (options?.explicit === false) return session;
      throw new Error('with `transaction = true`, a script cannot start a session');
    };
  }
  return () => (owners.forEach((owner) => delete owner.startSession), end());
}

/** @type {WeakSet<object>} */
const watchedDbClasses = new WeakSet();

/**
 * Passes each reply of `runCommand` to `inspect`. The gateway cannot do this: there, such a reply looks like
 * that of a helper such as `insertOne`, which throws its write errors.
 * @type {(client: any, inspect: (reply: any) => void) => void}
 */
function watchRunCommand(client, inspect) {
  const prototype = Object.getPrototypeOf(client.db('admin'));
  if (watchedDbClasses.has(prototype)) return;
  watchedDbClasses.add(prototype);
  const { command } = prototype;
  prototype.command = function (/** @type {unknown[]} */ ...args) {
    const result = command.apply(this, args);
    return result instanceof Promise ? result.then((reply) => (inspect(reply), reply)) : result;
  };
}

/** @type {WeakSet<object>} */
const forgetfulReplyClasses = new WeakSet();

/**
 * Makes the replies of cursors drop each document once it has been read. Newer drivers cache about 1 kB for each,
 * which comes to nearly 1 GB for one reply of small documents.
 * @param {any} Reply the class that the driver wants a reply in, or what an older driver passes in its place
 */
function forgetReadDocuments(Reply) {
  const shift = Reply?.prototype?.shift;
  if (typeof shift !== 'function' || forgetfulReplyClasses.has(Reply)) return;
  forgetfulReplyClasses.add(Reply);
  Reply.prototype.shift = function (/** @type {unknown[]} */ ...args) {
    const document = shift.apply(this, args);
    delete this._batch?.cache?.[this.iterated - 1];
    return document;
  };
}

/**
 * Returns the `MongoClient` of a driver's collection.
 * @param {any} collection
 */
const clientOf = (collection) => collection.client ?? collection.s?.db?.s?.client;

const SINGLE_WRITES = ['insertOne', 'updateOne', 'replaceOne', 'deleteOne'];
/** @typedef {(collection: any, method: string, args: any[], send: Function) => unknown} WriteHandler */
/**
 * The current handler for each `Collection` prototype that has been wrapped.
 * @type {WeakMap<object, WriteHandler | undefined>}
 */
const writeHandlers = new WeakMap();

/**
 * Passes each single write of a client's driver to `handle`. The wrappers stay, since others may wrap them in turn.
 * @type {(client: any, handle: WriteHandler) => () => void} returns a function that ends this
 */
function divertSingleWrites(client, handle) {
  const prototype = Object.getPrototypeOf(client.db('admin').collection('any'));
  for (const method of writeHandlers.has(prototype) ? [] : SINGLE_WRITES) {
    const send = prototype[method];
    prototype[method] = function (/** @type {unknown[]} */ ...args) {
      const handler = writeHandlers.get(prototype);
      return handler ? handler(this, method, args, send) : send.apply(this, args);
    };
  }
  writeHandlers.set(prototype, handle);
  return () => void writeHandlers.set(prototype, undefined);
}

module.exports = {
  SINGLE_WRITES,
  appNameOf,
  clientOf,
  divertSingleWrites,
  connectionPrototypeOf,
  pinSession,
  forgetReadDocuments,
  isConnected,
  loadedConnectionPrototypes,
  sessionsOf,
  setDefaultDatabase,
  watchRunCommand,
};
