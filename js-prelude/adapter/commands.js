'use strict';
// What miri knows of MongoDB's commands. Their names are in lower case here, since the server takes several spellings.

const { fieldOf } = require('../undo/statements.js');

/** @param {string} names */
const setOf = (names) => new Set(names.split(/\s+/));

const DOCUMENT_WRITES = setOf('insert update delete findandmodify bulkwrite');
const DEFINITIONS = setOf('create createindexes dropindexes deleteindexes collmod');
/** They change no document and no definition, but weigh on the server. */
const MAINTENANCE = setOf('compact reindex plancacheclear fsync profile validate');
/** They only tell about the server or the catalog, and no transaction takes them. */
const DESCRIPTIONS =
  setOf(`hello ismaster ping buildinfo atlasversion listcollections listindexes listdatabases
  listcommands listshards collstats dbstats datasize dbhash serverstatus hostinfo connectionstatus currentop
  getparameter getlog getcmdlineopts replsetgetstatus replsetgetconfig getdefaultrwconcern usersinfo rolesinfo
  whatsmyuri isdbgrid top explain`);
const OTHER_READS = setOf(`find getmore killcursors count distinct geonear getlasterror getnonce saslstart
  saslcontinue authenticate logout startsession endsessions refreshsessions committransaction aborttransaction`);
/** The errors after which the drivers' specification retries a write. */
const RETRYABLE_CODES = new Set([6, 7, 89, 91, 189, 262, 9001, 10107, 11600, 11602, 13435, 13436]);
/** The server says with these that it has not begun the command. */
const NOT_PRIMARY_CODES = new Set([10107, 13435]);

/** @typedef {{ database: string, collection: string }} Namespace */

/** @param {any} command */
function nameOf(command) {
  for (const name in command) return name.toLowerCase();
  return '';
}

/**
 * The operand of a pipeline's `$out` or `$merge`.
 * @param {any} command
 */
function outputOf(command) {
  const last = command.pipeline?.at?.(-1);
  return fieldOf(last, '$out') ?? fieldOf(last, '$merge');
}

/** @type {(output: any, database: string) => Namespace} */
function namespaceOfOutput(output, database) {
  const named = fieldOf(output, 'into') ?? output;
  return { database: fieldOf(named, 'db') ?? database, collection: fieldOf(named, 'coll') ?? String(named) };
}

/** @type {(namespace: unknown) => Namespace} */
function splitNamespace(namespace) {
  const [database, collection] = String(namespace).split(/\.(.*)/s);
  return { database, collection };
}

/**
 * True also for a command that miri does not know.
 * @param {any} command
 */
function mayWrite(command) {
  const name = nameOf(command);
  if (name === 'aggregate') return Boolean(outputOf(command));
  if (name === 'mapreduce') return !command.out?.inline;
  return !OTHER_READS.has(name) && !DESCRIPTIONS.has(name) && !MAINTENANCE.has(name);
}

/** @type {(database: string, command: any) => Namespace[]} those that a writing command names */
function writtenBy(database, command) {
  const [name, [subject]] = [nameOf(command), Object.values(command)];
  if (name === 'aggregate') return [namespaceOfOutput(outputOf(command), database)];
  if (name === 'renamecollection') return [subject, command.to].map(splitNamespace);
  if (name === 'bulkwrite')
    return (command.nsInfo?.documents ?? command.nsInfo ?? []).map((/** @type {any} */ { ns }) =>
      splitNamespace(ns),
    );
  const { replace, merge, reduce } = Object(command.out);
  const collection = name === 'mapreduce' ? (replace ?? merge ?? reduce ?? command.out) : subject;
  return typeof collection === 'string' ? [{ database, collection }] : [];
}

/**
 * The operations of MongoDB 8.0's `bulkWrite`, as the older commands would have them.
 * @type {(operations: any[], namespaces: any[]) => (Namespace & { documents: any[], updates: any[], deletes: any[] })[]}
 */
function partsOfBulkWrite(operations, namespaces) {
  /** @type {ReturnType<typeof partsOfBulkWrite>} */
  const parts = namespaces.map(({ ns }) => ({
    ...splitNamespace(ns),
    documents: [],
    updates: [],
    deletes: [],
  }));
  for (const { insert, update, delete: remove, document, filter, updateMods, ...options } of operations) {
    if (insert !== undefined) parts[Number(insert)]?.documents.push(document);
    else if (update !== undefined)
      parts[Number(update)]?.updates.push({ ...options, q: filter, u: updateMods });
    else parts[Number(remove)]?.deletes.push({ ...options, q: filter, limit: options.multi ? 0 : 1 });
  }
  return parts;
}

module.exports = {
  DEFINITIONS,
  DESCRIPTIONS,
  DOCUMENT_WRITES,
  MAINTENANCE,
  NOT_PRIMARY_CODES,
  RETRYABLE_CODES,
  mayWrite,
  nameOf,
  namespaceOfOutput,
  outputOf,
  partsOfBulkWrite,
  splitNamespace,
  writtenBy,
};
