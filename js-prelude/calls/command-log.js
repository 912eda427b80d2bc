'use strict';
// Logs the shape of each command that an `up()` sends, and whether the commands changed any data. A shape has
// the names of collections and fields, but no values.

const {
  DEFINITIONS,
  DOCUMENT_WRITES,
  mayWrite,
  nameOf,
  outputOf,
  partsOfBulkWrite,
} = require('../adapter/commands.js');
const { contentOf, originalItemsOf } = require('../adapter/operation.js');

const RESHAPES = ['drop', 'dropdatabase', 'renamecollection'];
const WATCHED = new Set([...DOCUMENT_WRITES, ...RESHAPES, 'find', 'count', 'distinct', 'aggregate']);
const PARTS = 'filter query pipeline update updates deletes remove upsert to dropTarget'.split(' ');
/** Below these keys, strings are the names of fields and collections, so a shape includes them. */
const NAMING = new Set('$rename $unset $out $merge from as localField foreignField to'.split(' '));
const FLAGS = new Set(['$project', 'upsert', 'remove', 'dropTarget']);
/** A loop repeats a few shapes, so a sample of a long list finds all but the rarest. */
const SAMPLED_ITEMS = 32;
const MAX_SHAPES = 200;
const MAX_DEPTH = 12;

/**
 * Returns a copy of `value` in which `null` replaces all data.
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
 * Converts MongoDB 8.0's `bulkWrite` into `insert`, `update` and `delete` commands, each with its database.
 * @type {(database: string, command: any) => [string, any][]}
 */
function inOlderForm(database, command) {
  if (nameOf(command) !== 'bulkwrite') return [[database, command]];
  return partsOfBulkWrite(originalItemsOf(command.ops), originalItemsOf(command.nsInfo)).flatMap((part) => {
    const { collection, documents, updates, deletes } = part;
    const each = [
      documents.length && { insert: collection },
      updates.length && { update: collection, updates },
      deletes.length && { delete: collection, deletes },
    ];
    return each.filter(Boolean).map((older) => /** @type {[string, any]} */ ([part.database, older]));
  });
}

class CommandLog {
  /** @type {Set<string>} */
  #shapes = new Set();
  #changedData = false;
  /** This is true if a command may have changed or deleted an existing document, other than in a backfill. */
  changedDocuments = false;

  /**
   * @param {string} checkpoints the collection of backfill checkpoints, whose commands are not logged
   * @param {() => boolean} isInBackfill
   *   tells whether a backfill is running; it resumes from its checkpoint, so its writes do not make a retry
   *   unsafe
   */
  constructor(checkpoints, isInBackfill) {
    this.checkpoints = checkpoints;
    this.isInBackfill = isInBackfill;
  }

  summary() {
    const commands = [...this.#shapes].map((shape) => JSON.parse(shape));
    return { commands, changedData: this.#changedData, changedDocuments: this.changedDocuments };
  }

  /** @type {import('../adapter/gateway.js').Observer} */
  note = ({ database, command }, reply) => {
    const name = nameOf(command);
    if (Object.values(command)[0] === this.checkpoints) return;
    if (WATCHED.has(name) && this.#shapes.size < MAX_SHAPES)
      for (const [where, older] of inOlderForm(database, command)) this.#noteShape(where, older);
    if (DEFINITIONS.has(name) || !mayWrite(command)) return;
    const affectsRetry = name !== 'insert' && !this.changedDocuments && !this.isInBackfill();
    if (!DOCUMENT_WRITES.has(name)) {
      this.#changedData ||= RESHAPES.includes(name) || Boolean(outputOf(command));
      this.changedDocuments ||= affectsRetry;
    } else if (affectsRetry || !this.#changedData) {
      const failed = () => (this.changedDocuments ||= affectsRetry);
      reply.then((answer) => this.#noteReply(command, contentOf(answer), affectsRetry), failed);
    }
  };

  /** @type {(database: string, command: any) => void} */
  #noteShape(database, command) {
    const name = Object.keys(command)[0];
    const parts = PARTS.filter((part) => part !== name && command[part] !== undefined);
    const valueOf = (/** @type {string} */ part) =>
      part === 'updates' || part === 'deletes' ? originalItemsOf(command[part]) : command[part];
    const shapes = parts.map((part) => [part, shapeOf(valueOf(part), part, 0)]);
    this.#shapes.add(
      JSON.stringify({ [name]: String(command[name]), $db: database, ...Object.fromEntries(shapes) }),
    );
  }

  /** @type {(command: any, reply: any, affectsRetry: boolean) => void} */
  #noteReply(
    command,
    { n, nModified, nDeleted, nInserted, nUpserted, nErrors, upserted, lastErrorObject: found, writeErrors },
    affectsRetry,
  ) {
    // An unacknowledged write has no count.
    const changed =
      Number(found ? found.updatedExisting !== false && found.n : (nModified ?? n ?? 1)) +
      Number(nDeleted ?? 0);
    const added =
      Boolean(upserted) ||
      found?.upserted !== undefined ||
      Number(nInserted ?? 0) + Number(nUpserted ?? 0) > 0;
    this.#changedData ||= changed > 0 || added;
    // A multi-document write that fails half-way does not report the documents that it has changed.
    const isOfMany = () =>
      originalItemsOf(command.updates ?? command.deletes ?? command.ops).some(
        ({ multi, limit }) => multi || limit === 0,
      );
    this.changedDocuments ||=
      affectsRetry && (changed > 0 || (Boolean(writeErrors || Number(nErrors)) && isOfMany()));
  }
}

exports.CommandLog = CommandLog;
