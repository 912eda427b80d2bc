'use strict';
// Notes the names in the commands that an `up()` sends, and whether they changed anything.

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

/** @type {(database: string, command: any) => [string, any][]} MongoDB 8.0's `bulkWrite` as the older commands */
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
  /** It may have changed or deleted a document that existed. */
  changedDocuments = false;

  /**
   * @param {string} checkpoints the collection whose writes are a backfill's own
   * @param {() => boolean} isInBackfill such a write goes on from its checkpoint, and is no reason against a retry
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
    // A write of many documents that fails half-way reports none of those that it changed.
    const isOfMany = () =>
      originalItemsOf(command.updates ?? command.deletes ?? command.ops).some(
        ({ multi, limit }) => multi || limit === 0,
      );
    this.changedDocuments ||=
      affectsRetry && (changed > 0 || (Boolean(writeErrors || Number(nErrors)) && isOfMany()));
  }
}

exports.CommandLog = CommandLog;
