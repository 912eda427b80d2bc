'use strict';
// The parts of the Node.js driver's clients that it does not document, from its version 3.6 on.

const Module = /** @type {any} */ (require('node:module'));

/** @param {any} client */
const isConnected = (client) => Boolean(client.topology);

/**
 * Before 4.15, only the handshake's metadata has it.
 * @param {any} client
 * @returns {string | undefined}
 */
const appNameOf = (client) => client?.options?.appName ?? client?.options?.metadata?.application?.name;

/**
 * The prototype whose `command` sends all of a connected client's commands. Drivers before 4 have none.
 * @param {any} client
 */
function connectionPrototypeOf(client) {
  const [server] = client.topology?.s?.servers?.values?.() ?? [];
  const prototype = (server?.pool ?? server?.s?.pool)?.options?.connectionType?.prototype;
  return client.options && typeof prototype?.command === 'function' ? prototype : undefined;
}

/** Those of every copy of the driver that has been loaded, as Mongoose's. */
function loadedConnectionPrototypes() {
  const files = Object.keys(Module._cache).filter((file) => file.endsWith('/mongodb/lib/cmap/connection.js'));
  // The class of driver 3 has the same name, and other arguments.
  const current = files.filter((file) => Module._cache[file].exports.__esModule);
  return current.flatMap((file) => Module._cache[file].exports.Connection?.prototype ?? []);
}

/** @type {(client: any) => Iterable<any>} */
const sessionsOf = (client) => client.s?.activeSessions ?? client.s?.sessions ?? [];

/**
 * Sets what `client.db()` means, and where Mongoose looks.
 * @type {(client: any, name: string) => void}
 */
function setDefaultDatabase(client, name) {
  client.s.options.dbName = name;
}

/**
 * The driver takes a session for each operation that has none. It gets this one, and cannot end it.
 * @param {any} client
 * @param {any} session
 * @returns {() => Promise<void>} undoes that, and ends the session
 */
function pinSession(client, session) {
  const end = session.endSession.bind(session);
  // Drivers before 5 pass a callback.
  session.endSession = async (/** @type {any[]} */ ...args) =>
    void args.find((one) => typeof one === 'function')?.();
  // Nor is it one that the script has left open.
  (client.s.activeSessions ?? client.s.sessions)?.delete(session);
  // Before 4.7 the topology starts them.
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
 * Has `inspect` see each reply of `runCommand`. Further down, those look like the replies of the helpers, which throw.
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

module.exports = {
  appNameOf,
  connectionPrototypeOf,
  pinSession,
  isConnected,
  loadedConnectionPrototypes,
  sessionsOf,
  setDefaultDatabase,
  watchRunCommand,
};
