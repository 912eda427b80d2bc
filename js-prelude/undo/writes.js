'use strict';
// The images that inserts, updates and deletes need.

const { setImmediate: nextTurn } = require('node:timers/promises');
const { NOT_PRIMARY_CODES } = require('../adapter/commands.js');
const { addToCount, contentOf, hasWriteErrors, liveListOf } = require('../adapter/link.js');
const { mostMatches, outcomeOf, repeatsAmong } = require('./accounts.js');
const { deleteAsImaged } = require('./deletes.js');
const { isOfTheQuery } = require('./failures.js');
const { cutOut, knownIn } = require('./known.js');
const {
  entriesOf,
  fieldOf,
  hasOperators,
  idOf,
  isContainer,
  isRandom,
  keysOf,
  mentions,
  reachOf,
  unite,
} = require('./statements.js');

/** @typedef {import('./images.js').Images} Images */
/** @typedef {import('./keeper.js').Outgoing} Outgoing */
/** @typedef {{ q: any, u?: any, multi?: boolean, upsert?: boolean, collation?: any, hint?: any, sort?: any }} Statement */
/** @typedef {{ mostMatches: number, insertsUnknown: boolean }} Forecast what the reply has to bear out */

const FILTERS_IN_ONE_QUERY = 1000;

/** @type {(document: any, key: string, value: unknown) => any} */
const withField = (document, key, value) => new Map([...entriesOf(document), [key, value]]);

/** @type {(given: any) => Statement} */
const asStatement = (given) => {
  const members = Object.fromEntries(entriesOf(given));
  return /** @type {Statement} */ (
    'limit' in members ? { ...members, multi: Number(members.limit) === 0 } : members
  );
};

/** @type {(images: Images, out: Outgoing, documents: any[]) => Promise<void>} */
async function ofInserted(images, out, documents) {
  const ids = documents.map((document) => fieldOf(document, '_id')).filter((_id) => idOf({ _id }).length > 0);
  if (documents.some((document) => fieldOf(document, '_id') === undefined))
    await out.gap(`the documents that were inserted into ${out.name} without an \`_id\``);
  if (images.place.isCapped) await out.gap(`the documents that inserts pushed out of the capped ${out.name}`);
  // An insert that fails on a duplicate must not make the document that was there the step's.
  await images.ofIds(ids, Array(ids.length).fill({ paths: [] }));
  await images.ofAbsent(ids);
}

/** @type {(images: Images, out: Outgoing) => Promise<void>} */
async function insert(images, out) {
  let documents = images.link.list('documents', '_id');
  const lacksId = (/** @type {unknown} */ document) => fieldOf(document, '_id') === undefined;
  if (Array.isArray(out.command.documents) && documents.some(lacksId)) {
    documents = documents.map((document) =>
      lacksId(document) ? withField(document, '_id', out.newId()) : document,
    );
    out.command = { ...out.command, documents };
  }
  await ofInserted(images, out, documents);
}

/**
 * Under a collation, the filter's `_id` may be spelt otherwise than the document's.
 * @type {(images: Images, statement: Statement) => unknown[]}
 */
function exactIdOf({ place }, { q, collation }) {
  const isText = (/** @type {unknown} */ id) => typeof id === 'string' || isContainer(id);
  return idOf(q).filter((id) => !((place.hasCollation || collation) && isText(id)));
}

/**
 * Images all that a filter may match, also if it fails for some documents, which the write itself may never reach.
 * @type {(images: Images, query: import('./images.js').Query, reach: import('./statements.js').Reach) => Promise<number>}
 */
async function ofPossibleMatches(images, query, reach) {
  const computes = (/** @type {string} */ key, /** @type {unknown} */ value) =>
    mentions({ [key]: value }, ['$expr', '$where']);
  const conditions = entriesOf(query.filter).filter(([key, value]) => !computes(key, value));
  // Any error would end the script's transaction, so there the parts that can fail are left out at once.
  const mayFail = conditions.length < keysOf(query.filter).length;
  for (const isExact of images.link.inTransaction && mayFail ? [false] : [true, false]) {
    try {
      return await (isExact
        ? images.ofMatching(query, reach)
        : images.ofMatching({ ...query, hint: undefined, filter: new Map(conditions) }, unite([reach])));
    } catch (error) {
      if (!isOfTheQuery(error) || images.link.inTransaction) throw error;
    }
  }
  // The server rejects the filter itself, and will tell the script so.
  return 0;
}

/** @type {(images: Images, out: Outgoing, statement: Statement) => Promise<number>} how many documents match */
async function ofOne(images, out, statement) {
  const { q: filter, collation, hint, sort, multi } = statement;
  const [query, reach] = [{ filter, collation, hint, let: out.command.let }, reachOf(statement.u)];
  if (multi) return ofPossibleMatches(images, query, reach);
  try {
    for await (const ids of images.idsOf({ ...query, sort, limit: 1 })) {
      // Of several that match, the write might choose another.
      if (idOf(filter).length === 0) {
        statement.q = withField(filter, '_id', { $eq: ids[0] });
        [statement.upsert, out.isPinned] = [false, true];
      }
      await images.ofIds(ids, [reach]);
      return 1;
    }
    return 0;
  } catch (error) {
    if (!isOfTheQuery(error) || images.link.inTransaction) throw error;
    return ofPossibleMatches(images, query, unite([reach]));
  }
}

/**
 * One statement may make a document match the next. That document matched an earlier one, so it is enough
 * that each image has the fields of them all.
 * @type {(images: Images, out: Outgoing, statements: Statement[]) => Promise<number>} at least how many documents match
 */
async function ofSeveral(images, out, statements) {
  const [reach, variables] = [unite(statements.map(({ u }) => reachOf(u))), out.command.let];
  const isOdd = (/** @type {Statement} */ { q, collation }) =>
    Boolean(collation) ||
    mentions(q, ['$text', '$near', '$nearSphere', ...(images.link.inTransaction ? ['$expr', '$where'] : [])]);
  const [usual, alone] = [statements.filter((statement) => !isOdd(statement)), statements.filter(isOdd)];
  let imaged = 0;
  for (let start = 0; start < usual.length; start += FILTERS_IN_ONE_QUERY) {
    const some = usual.slice(start, start + FILTERS_IN_ONE_QUERY);
    try {
      imaged += await images.ofMatching({ filter: { $or: some.map(({ q }) => q) }, let: variables }, reach);
    } catch (error) {
      // One bad filter must not keep the others from being written.
      if (!isOfTheQuery(error) || images.link.inTransaction) throw error;
      alone.push(...some);
    }
  }
  for (const { q: filter, collation } of alone)
    imaged += await ofPossibleMatches(images, { filter, collation, let: variables }, reach);
  return imaged;
}

/**
 * The `_id` that an upsert would insert, where that can be known, or with `mayRewrite` chosen, beforehand.
 * @type {(out: Outgoing, statement: Statement, mayRewrite: boolean) => unknown[]}
 */
function idToInsert(out, statement, mayRewrite) {
  const { q, u } = statement;
  const parts = hasOperators(u) ? [fieldOf(u, '$setOnInsert'), fieldOf(u, '$set')] : [u];
  const [stated] = [q, ...parts].map(idOf).filter((ids) => ids.length > 0);
  const namesId = (/** @type {unknown} */ part) =>
    entriesOf(part).some(([key]) => /^(_id(\.|$)|\$and|\$or)/.test(key));
  if (stated || !mayRewrite || !hasOperators(u) || [q, ...entriesOf(u).map(([, part]) => part)].some(namesId))
    return stated ?? [];
  const id = out.newId();
  statement.u = withField(u, '$setOnInsert', withField(fieldOf(u, '$setOnInsert'), '_id', id));
  return [id];
}

/**
 * With `mayRewrite`, the one statement may be changed into another that does the same. A list is always sent as it came.
 * @type {(images: Images, out: Outgoing, statements: Statement[], mayRewrite: boolean) => Promise<Forecast>}
 */
async function ofChanged(images, out, statements, mayRewrite) {
  const ids = statements.flatMap((statement) => (statement.multi ? [] : exactIdOf(images, statement)));
  let [upserts, most] = [statements.filter(({ upsert }) => upsert), Infinity];
  if (images.place.isCapped && statements.some(({ u }) => u === undefined))
    await out.gap(`the order of the documents that were deleted from the capped ${out.name}`);
  if (ids.length === statements.length) {
    // What a statement leaves is not known where more conditions may keep it from matching.
    const reaches = statements.map(({ q, u }) =>
      keysOf(q).length > 1 ? { ...reachOf(u), expected: undefined } : reachOf(u),
    );
    const found = await images.ofIds(ids, reaches);
    most = found === ids.length ? found : found + repeatsAmong(ids);
  } else if (isRandom([out.command.let, statements.map(({ q }) => q)])) {
    await images.ofMatching({ filter: {} }, unite(statements.map(({ u }) => reachOf(u))));
  } else if (!mayRewrite) {
    most = await mostMatches(images, statements, await ofSeveral(images, out, statements), out.command.let);
  } else {
    most = await ofOne(images, out, statements[0]);
    if (out.isPinned) upserts = [];
  }
  const coming = upserts.flatMap((statement) => idToInsert(out, statement, mayRewrite));
  if (ids.length < statements.length) await images.ofIds(coming, Array(coming.length).fill({ paths: [] }));
  await images.ofAbsent(coming);
  if (coming.length < upserts.length) await out.insertsUnknown();
  return { mostMatches: most, insertsUnknown: coming.length < upserts.length };
}

/**
 * Holds the reply against the forecast, and notes the documents that upserts have made.
 * @type {(images: Images | undefined, out: Outgoing, forecast: Forecast) => void}
 */
function account(images, out, { mostMatches: expected, insertsUnknown }) {
  const check = async (/** @type {any} */ reply, /** @type {any} */ error) => {
    const { matched, upserted } =
      reply && out.isAcknowledged ? outcomeOf(reply) : { matched: 0, upserted: undefined };
    const most = out.mostOfAllTries(expected);
    if (matched > most)
      await out.gap(`${matched - most} of the documents of ${out.name}, which began to match during a write`);
    if (!insertsUnknown || NOT_PRIMARY_CODES.has(Number(error?.code))) return;
    // A command that the server has refused as a whole has inserted nothing.
    if (!upserted && !(error && isOfTheQuery(error)))
      await out.gap(`what an upsert may have inserted into ${out.name}, since no reply names it`);
    else await images?.ofAbsent(upserted ?? []);
  };
  out.afterwards(check, { evenOnFailure: true });
}

/** @type {(images: Images, out: Outgoing, field: 'updates' | 'deletes') => Promise<void>} */
async function changeEach(images, out, field) {
  const all = images.link.list(field);
  const statements = all.map(asStatement);
  if (statements.length === 0) return;
  const [{ q, u }] = statements;
  account(images, out, await ofChanged(images, out, statements, statements.length === 1));
  const [first] = statements;
  if (first.q === q && first.u === u) return;
  const update = first.u ? { u: first.u, upsert: Boolean(first.upsert) } : {};
  out.command = {
    ...out.command,
    [field]: [{ ...Object.fromEntries(entriesOf(all[0])), q: first.q, ...update }],
  };
}

/** @type {(images: Images, out: Outgoing) => Promise<void>} */
async function update(images, out) {
  const [known, statements] = [knownIn(images.link.options.session), liveListOf(out.command.updates)];
  for (const { q } of statements) if (!known.has(q?._id)) return changeEach(images, out, 'updates');
  // A backfill's images commit with its write or not at all, so they are made while the server works on that.
  const making = nextTurn().then(() => {
    const found = [];
    for (const { q, u } of statements) {
      const reach = reachOf(u);
      found.push({ id: q._id, reach, raw: cutOut(/** @type {Buffer} */ (known.get(q._id)), reach) });
    }
    return images.make(found);
  });
  out.afterwards(async (reply) => {
    // A refused write has ended the transaction.
    if (!hasWriteErrors(reply)) await (await making)();
  });
}

/** @type {(images: Images, out: Outgoing) => Promise<void>} */
async function remove(images, out) {
  const isOnlyOne = liveListOf(out.command.deletes).length === 1;
  const { q: filter, multi, collation, hint } = asStatement(isOnlyOne ? images.link.list('deletes')[0] : {});
  const query = { filter, collation, hint, let: out.command.let };
  // A transaction fails if the application changes a document that it has read, and so loses no write.
  const isAlone = multi && out.isAcknowledged && !images.link.inTransaction;
  const deleted =
    isAlone && !images.place.isCapped && !isRandom(query) ? await deleteAsImaged(images, query, out) : 0;
  await changeEach(images, out, 'deletes');
  if (deleted > 0) out.afterwards(async (reply) => addToCount(reply, deleted));
}

/** @type {(images: Images, out: Outgoing) => Promise<void>} */
async function findAndModify(images, out) {
  const { query, update: u, upsert, collation, hint, sort } = out.command;
  const statement = { q: query ?? {}, u: out.command.remove ? undefined : u, upsert, collation, hint, sort };
  account(images, out, await ofChanged(images, out, [statement], true));
  const changes = statement.u ? { update: statement.u, upsert: Boolean(statement.upsert) } : {};
  out.command = { ...out.command, query: statement.q, ...changes };
}

/**
 * One collection's part of MongoDB 8.0's `bulkWrite`.
 * @type {(images: Images, out: Outgoing, part: { documents: any[], updates: any[], deletes: any[] }) => Promise<Forecast>}
 */
async function ofBulkPart(images, out, { documents, updates, deletes }) {
  const statements = [...updates, ...deletes].map(asStatement);
  const forecast =
    statements.length > 0
      ? await ofChanged(images, out, statements, false)
      : { mostMatches: 0, insertsUnknown: false };
  if (documents.length > 0) await ofInserted(images, out, documents);
  // Its statements may match what it has inserted, and its deletes what it has updated.
  const isMixed = [documents, updates, deletes].filter((list) => list.length > 0).length > 1;
  return isMixed ? { ...forecast, mostMatches: Infinity } : forecast;
}

/** @param {any} reply */
function hasMissed(reply) {
  const { n, lastErrorObject, writeErrors } = contentOf(reply);
  return !writeErrors && Number(n ?? lastErrorObject?.n) === 0;
}

module.exports = { account, findAndModify, hasMissed, insert, ofBulkPart, remove, update };
