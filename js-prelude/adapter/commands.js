'use strict';
// Says whether a command writes, and to which collections. `src/model/mongodb_commands.rs` explains the kinds in the
// table. Names are compared in lower case, since the server takes several spellings.

const COMMANDS = require('../../src/model/mongodb_commands.json');
const { fieldOf } = require('../undo/statements.js');

const DOCUMENT_WRITES = new Set(COMMANDS.documentWrites);
const DEFINITIONS = new Set(COMMANDS.definitions);
const MAINTENANCE = new Set(COMMANDS.maintenance);
const DESCRIPTIONS = new Set(COMMANDS.descriptions);
const OTHER_READS = new Set(COMMANDS.reads);
/** The errors after which the drivers' specification retries a write. */
const RETRYABLE_CODES = new Set([6, 7, 89, 91, 189, 262, 9001, 10107, 11600, 11602, 13435, 13436]);
/** With these errors the server says that it has not begun the command. */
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
 * A command that miri does not know is taken to write.
 * @param {any} command
 */
function mayWrite(command) {
  const name = nameOf(command);
  if (name === 'aggregate') return Boolean(outputOf(command));
  if (name === 'mapreduce') return !command.out?.inline;
  return !OTHER_READS.has(name) && !DESCRIPTIONS.has(name) && !MAINTENANCE.has(name);
}

/** @type {(database: string, command: any) => Namespace[]} the collections that a writing command names */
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
