'use strict';
// Reads the statements of an `update` or a `delete`, and says why some cannot be cut into ranges of `_id`.

const { nameOf } = require('../adapter/commands.js');
const { entriesOf, isContainer, mentions } = require('../undo/statements.js');

/** @typedef {import('../adapter/operation.js').Operation} Operation */

/**
 * One statement. A delete has no `u`, and `multi` is set for an `updateMany` or a `deleteMany`.
 * @typedef {{ q: any, u?: any, multi: boolean, upsert?: boolean, collation?: any, hint?: any, arrayFilters?: any }} Statement
 */

/** @type {Record<string, string | undefined>} */
const LISTS = { update: 'updates', delete: 'deletes' };

/** @type {(operation: Operation) => Statement[]} */
function statementsOf(operation) {
  const list = LISTS[nameOf(operation.command)];
  return (list ? operation.list(list) : []).map((given) => {
    const members = Object.fromEntries(entriesOf(given));
    const multi = list === 'deletes' ? Number(members.limit) === 0 : Boolean(members.multi?.valueOf());
    return /** @type {Statement} */ ({ ...members, multi });
  });
}

/**
 * Returns the command with filters that no document matches.
 * @type {(command: any, statements: Statement[]) => object}
 */
function matchingNothing(command, statements) {
  const list = /** @type {string} */ (LISTS[nameOf(command)]);
  const each = statements.map(({ multi, ...statement }) => ({
    ...statement,
    ...(list === 'updates' ? { multi } : {}),
    q: { $and: [statement.q, { _id: { $in: [] } }] },
  }));
  return { ...command, [list]: each };
}

/**
 * Returns an update's operators and fields without their values, since those may come from the clock.
 * @type {(value: any) => unknown}
 */
const outlineOf = (value) =>
  isContainer(value) ? entriesOf(value).map(([key, inner]) => [key, outlineOf(inner)]) : 0;

/**
 * Says why the statements cannot be cut, if they cannot. No reason depends on the size of the collection, so a test or
 * a rehearsal finds it too.
 * @type {(operation: Operation, statements: Statement[]) => Promise<string | undefined>}
 */
async function refusalOf(operation, statements) {
  const name = String(Object.values(operation.command)[0]);
  const any = (/** @type {(statement: Statement) => unknown} */ test) => statements.some(test);
  if (!operation.client) return 'a script cannot write on a connection of its own';
  if (any(({ multi }) => !multi))
    return 'one bulk cannot mix writes of many documents with writes of one; send them apart';
  if (!operation.isAcknowledged) return 'a write of many documents cannot have `w: 0`';
  if (any(({ upsert }) => upsert?.valueOf()))
    return 'an updateMany cannot upsert, since each range of `_id` would insert a document';
  if (any(({ q }) => mentions(q, ['$text'])))
    return 'a filter cannot use `$text`, since each range of `_id` would search the whole text index';
  if (any(({ hint }) => hint))
    return 'a write of many documents follows the `_id` index, so remove its `hint`';

  const [listed] = await operation.listCollections(operation.database, { name });
  if (listed?.options?.capped) return `the capped ${name} cannot be changed, since it takes no transactions`;
  if (listed?.options?.timeseries)
    return `the time series ${name} cannot be changed, since it takes no transactions`;
  if (!any(({ collation }) => collation)) return undefined;

  const filter = { _id: { $type: ['string', 'symbol', 'object'] } };
  const { cursor } = await operation.run(operation.database, {
    find: name,
    filter,
    limit: 1,
    singleBatch: true,
  });
  if (cursor.firstBatch.length === 0) return undefined;
  return `a write cannot have a \`collation\`, since that would reorder the \`_id\`s of ${name}, which hold text`;
}

module.exports = { matchingNothing, outlineOf, refusalOf, statementsOf };
