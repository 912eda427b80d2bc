'use strict';
// Tries each private part of mongosh and its driver that miri leans on. The driver can change without a release
// of mongosh, so a version number would not tell. Nothing here writes.

const { Buffer } = require('node:buffer');
const { Codec } = require('../bson/codec.js');
const { TYPE } = require('../bson/elements.js');
const { nameOf } = require('./commands.js');
const { pinSession, sessionsOf } = require('./driver.js');
const { IMPLICIT_AWAIT, providerOf, stateOf } = require('./shell.js');

/** @typedef {'scripts' | 'undo' | 'transaction' | 'background' | 'backfill'} Feature */
/**
 * @typedef {object} Part
 * @property {string} name
 * @property {Feature[]} neededFor a run that uses one of these must stop
 * @property {string} otherwise what else is lost, if anything
 */

/**
 * Sends one `ping` through the shell, in a pinned session, and tells what the gateway could do with it.
 * @type {(db: any, gateway: import('./gateway.js').Gateway) => Promise<Record<string, boolean>>}
 */
async function followPing(db, gateway) {
  const seen = {
    isAwaited: false,
    isIntercepted: false,
    takesOwnCommands: false,
    isPinned: false,
    keepsBytes: true,
  };
  const client = providerOf(db).mongoClient;
  const session = client.startSession();
  let unpin = async () => {};
  gateway.stages.trial = {
    appliesTo: ({ command }) => nameOf(command) === 'ping',
    async handle(operation, forward) {
      seen.isIntercepted = operation.client === client;
      seen.isPinned = operation.options.session === session;
      seen.keepsBytes = works(() => writesStoredBytes(operation, providerOf(db).bsonLibrary));
      const own = await operation.run('admin', { ping: 1 }).catch(() => undefined);
      seen.takesOwnCommands = typeof own?.ok === 'object' && Number(own.ok) === 1;
      return forward(operation);
    },
  };
  try {
    works(() => (unpin = pinSession(client, session)));
    const reply = db.adminCommand({ ping: 1 });
    seen.isAwaited = IMPLICIT_AWAIT in reply;
    await reply;
  } finally {
    gateway.stages.trial = undefined;
    await unpin();
  }
  return seen;
}

/** @param {() => unknown} check */
function works(check) {
  try {
    return Boolean(check());
  } catch {
    return false;
  }
}

/** @param {any} client */
function listsSessions(client) {
  const session = client.startSession();
  const isListed = [...sessionsOf(client)].includes(session);
  void session.endSession();
  return isListed;
}

/**
 * An old driver passes too: without `serializeInto`, the codec uses the library's classes.
 * @type {(operation: import('./operation.js').Operation, bson: any) => boolean}
 */
function writesStoredBytes(operation, bson) {
  const five = Buffer.from([0, 0, 0, 0, 0, 0, 20, 64]);
  const written = operation.bytesOf({ a: new Codec(bson).verbatim({ type: TYPE.double, bytes: five }, 'a') });
  return !written || (written[4] === TYPE.double && written.includes(five));
}

/** @type {(shell: any, db: any, gateway: import('./gateway.js').Gateway) => Promise<Part[]>} */
exports.missingParts = async (shell, db, gateway) => {
  const [provider, state, ping] = [providerOf(db), stateOf(shell.config), await followPing(db, gateway)];
  /** @type {[boolean, string, Feature[], string][]} */
  const parts = [
    [
      ping.isAwaited,
      "the mark of the shell's own promises",
      ['scripts'],
      'statements would not wait for each other',
    ],
    [
      ping.isIntercepted,
      "the driver's `Connection.command`",
      ['undo', 'transaction', 'background'],
      "repairs cannot be tried, writes are not batched, and scripts can write to miri's collections",
    ],
    [
      ping.takesOwnCommands || !ping.isIntercepted,
      "commands of miri's own on the driver's connection",
      ['undo', 'background'],
      'repairs cannot be tried, and writes are not batched',
    ],
    [ping.isPinned || !ping.isIntercepted, "the driver's implicit sessions", ['transaction'], ''],
    [
      works(() => listsSessions(provider.mongoClient)),
      "the driver's list of sessions",
      [],
      'a transaction that a script leaves open goes unnoticed',
    ],
    [ping.keepsBytes, "the BSON library's `serializeInto`", ['backfill', 'background'], ''],
    [
      works(() => state.messageBus.emit),
      "mongosh's message bus",
      [],
      'mongosh writes the values of queries to its log',
    ],
  ];
  return parts
    .filter(([isThere]) => !isThere)
    .map(([, name, neededFor, otherwise]) => ({ name, neededFor, otherwise }));
};
