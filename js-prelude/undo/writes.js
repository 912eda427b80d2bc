'use strict';
// The images that inserts, updates, deletes and an aggregation's output need.

const { setImmediate: nextTurn } = require('node:timers/promises');
const { cutOut, knownIn } = require('./known.js');
const {
  entriesOf,
  fieldOf,
  hasOperators,
  idOf,
  isContainer,
  keysOf,
  listOf,
  mentions,
  reachOf,
  unite,
} = require('./statements.js');

/** @typedef {import('./images.js').Images} Images */
/** @typedef {import('./keeper.js').Outgoing} Outgoing */
/** @typedef {{ q: any, u?: any, multi?: boolean, upsert?: boolean, collation?: any, hint?: any, sort?: any }} Statement */

/** With these, a pipeline may give other documents when it runs again. */
const UNREPEATABLE = [
  '$sample',
  '$sampleRate',
  '$rand',
  '$function',
  '$accumulator',
  '$$NOW',
  '$limit',
  '$skip',
];

/** @type {(document: any, key: string, value: unknown) => any} */
const withField = (document, key, value) => new Map([...entriesOf(document), [key, value]]);

/** @type {(out: Outgoing, field: string, items: unknown[]) => void} */
function replace(out, field, items) {
  const given = listOf(out.command[field]);
  if (items.some((item, position) => item !== given[position]))
    out.command = { ...out.command, [field]: items };
}

/** @param {any} reply */
const plain = (reply) => reply?.toObject?.({ promoteValues: false, promoteLongs: false }) ?? reply ?? {};

/** @type {(images: Images, out: Outgoing) => Promise<void>} */
async function insert(images, out) {
  /** @type {any[]} */
  const documents = listOf(out.command.documents).map((document) =>
    fieldOf(document, '_id') === undefined ? withField(document, '_id', out.newId()) : document,
  );
  replace(out, 'documents', documents);
  const ids = documents.map((document) => fieldOf(document, '_id')).filter((_id) => idOf({ _id }).length > 0);
  if (images.place.isCapped) await out.gap(`the documents that inserts pushed out of the capped ${out.name}`);
  // An insert that fails on a duplicate must not make the document that was there the step's.
  await images.ofIds(ids, Array(ids.length).fill({ paths: [] }));
  await images.ofAbsent(ids);
}

/**
 * Under a collation, the filter's `_id` may be spelt otherwise than the document's.
 * @type {(images: Images, statement: Statement) => unknown[]}
 */
function exactIdOf({ place }, { q, collation }) {
  const isText = (/** @type {unknown} */ id) => typeof id === 'string' || isContainer(id);
  return idOf(q).filter((id) => !((place.hasCollation || collation) && isText(id)));
}

/** @type {(images: Images, out: Outgoing, statement: Statement) => Promise<boolean>} whether one matches */
async function ofOne(images, out, statement) {
  const { q: filter, collation, hint, sort, multi } = statement;
  const [query, reach] = [{ filter, collation, hint, let: out.command.let }, reachOf(statement.u)];
  if (multi) {
    const count = await images.ofMatching(query, reach);
    out.afterwards(async (reply) => {
      const { n, upserted = [] } = plain(reply);
      const more = Number(n) - upserted.length - count;
      if (more > 0)
        await out.gap(`${more} of the documents of ${out.name}, which began to match during a write`);
    });
    return count > 0;
  }
  for await (const ids of images.idsOf({ ...query, sort, limit: 1 })) {
    // Of several that match, the write might choose another.
    if (idOf(filter).length === 0) {
      statement.q = withField(filter, '_id', { $eq: ids[0] });
      [statement.upsert, out.isPinned] = [false, true];
    }
    await images.ofIds(ids, [reach]);
    return true;
  }
  return false;
}

/**
 * One statement may make a document match the next. That document matched an earlier one, so it is enough
 * that each image has the fields of them all.
 * @type {(images: Images, out: Outgoing, statements: Statement[]) => Promise<void>}
 */
async function ofSeveral(images, out, statements) {
  const reach = unite(statements.map(({ u }) => reachOf(u)));
  const isOdd = (/** @type {Statement} */ { q, collation }) =>
    collation || mentions(q, ['$text', '$near', '$nearSphere']);
  const usual = statements.filter((statement) => !isOdd(statement)).map(({ q }) => q);
  const queries = statements.filter(isOdd).map(({ q, collation }) => ({ filter: q, collation }));
  for (let start = 0; start < usual.length; start += 1000)
    queries.push({ filter: { $or: usual.slice(start, start + 1000) }, collation: undefined });
  for (const query of queries) await images.ofMatching({ ...query, let: out.command.let }, reach);
}

/**
 * The `_id` that an upsert would insert, where that can be known or chosen beforehand.
 * @type {(out: Outgoing, statement: Statement) => unknown[]}
 */
function idToInsert(out, statement) {
  const { q, u } = statement;
  const parts = hasOperators(u) ? [fieldOf(u, '$setOnInsert'), fieldOf(u, '$set')] : [u];
  const [stated] = [q, ...parts].map(idOf).filter((ids) => ids.length > 0);
  const namesId = (/** @type {unknown} */ part) =>
    entriesOf(part).some(([key]) => /^(_id(\.|$)|\$and|\$or)/.test(key));
  if (stated || !hasOperators(u) || [q, ...entriesOf(u).map(([, part]) => part)].some(namesId))
    return stated ?? [];
  const id = out.newId();
  statement.u = withField(u, '$setOnInsert', withField(fieldOf(u, '$setOnInsert'), '_id', id));
  return [id];
}

/** @type {(images: Images, out: Outgoing, statements: Statement[]) => Promise<void>} may rewrite them */
async function change(images, out, statements) {
  const ids = statements.flatMap((statement) => (statement.multi ? [] : exactIdOf(images, statement)));
  let upserts = statements.filter(({ upsert }) => upsert);
  if (ids.length === statements.length) {
    // What a statement leaves is not known where more conditions may keep it from matching.
    const reaches = statements.map(({ q, u }) =>
      keysOf(q).length > 1 ? { ...reachOf(u), expected: undefined } : reachOf(u),
    );
    await images.ofIds(ids, reaches);
  } else if (statements.some(({ q }) => mentions(q, ['$rand', '$sampleRate']))) {
    await images.ofMatching({ filter: {} }, unite(statements.map(({ u }) => reachOf(u))));
  } else if (statements.length > 1) await ofSeveral(images, out, statements);
  else if (await ofOne(images, out, statements[0])) upserts = upserts.filter(({ multi }) => multi);
  if (upserts.length === 0) return;

  const coming = upserts.flatMap((statement) => idToInsert(out, statement));
  if (ids.length < statements.length) await images.ofIds(coming, Array(coming.length).fill({ paths: [] }));
  await images.ofAbsent(coming);
  if (coming.length === upserts.length) return;
  await out.insertsUnknown();
  out.afterwards((reply) => {
    const { upserted = [], lastErrorObject: found } = plain(reply);
    const made = upserted.map((/** @type {any} */ { _id }) => _id);
    return images.ofAbsent(found && 'upserted' in found ? [found.upserted] : made);
  });
}

/** @type {(images: Images, out: Outgoing) => Promise<void>} */
async function update(images, out) {
  const [known, statements] = [knownIn(images.link.options.session), listOf(out.command.updates)];
  for (const { q } of statements)
    if (!known.has(q?._id)) return changeEach(images, out, 'updates', (given) => ({ ...given }));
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
    if (!hasFailed(reply)) await (await making)();
  });
}

/** @type {(images: Images, out: Outgoing) => Promise<void>} */
async function remove(images, out) {
  await changeEach(images, out, 'deletes', (given) => ({ ...given, multi: Number(given.limit) === 0 }));
}

/** @type {(images: Images, out: Outgoing, field: string, read: (given: any) => Statement) => Promise<void>} */
async function changeEach(images, out, field, read) {
  const all = listOf(out.command[field]);
  const statements = all.map(read);
  await change(images, out, statements);
  const rewritten = all.map((given, position) => {
    const { q, u, upsert } = statements[position];
    return q === given.q && u === given.u
      ? given
      : { ...given, q, ...(u ? { u, upsert: Boolean(upsert) } : {}) };
  });
  replace(out, field, rewritten);
}

/** @type {(images: Images, out: Outgoing) => Promise<void>} */
async function findAndModify(images, out) {
  const { query, update: u, upsert, collation, hint, sort } = out.command;
  const statement = { q: query ?? {}, u: out.command.remove ? undefined : u, upsert, collation, hint, sort };
  await change(images, out, [statement]);
  const changes = statement.u ? { update: statement.u, upsert: Boolean(statement.upsert) } : {};
  out.command = { ...out.command, query: statement.q, ...changes };
}

/** @type {(images: Images, out: Outgoing, deletes?: boolean) => Promise<void>} for a write whose documents cannot be told */
async function ofEverything(images, out, deletes) {
  await images.ofMatching({ filter: {} }, { deletes });
  await out.insertsUnknown();
  out.afterwards(async () => void (await images.ofAllAsAbsent()), { evenOnFailure: true });
}

/** @type {(images: Images, out: Outgoing, database: string) => Promise<void>} */
async function merge(images, out, database) {
  const { aggregate, pipeline, collation, allowDiskUse, let: variables } = out.command;
  const [source, { on = '_id' }] = [pipeline.slice(0, -1), Object(pipeline.at(-1).$merge)];
  if (
    String(on) !== '_id' ||
    typeof aggregate !== 'string' ||
    images.place.hasCollation ||
    mentions(source, UNREPEATABLE)
  )
    return ofEverything(images, out);
  const options = Object.entries({ collation, allowDiskUse, let: variables }).filter(([, value]) => value);
  const listing = { aggregate, pipeline: [...source, { $project: { _id: 1 } }], cursor: {} };
  let lacksIds = false;
  for await (const batch of images.link.batches(database, { ...listing, ...Object.fromEntries(options) })) {
    lacksIds ||= batch.some((document) => idOf(document).length === 0);
    const ids = lacksIds ? [] : batch.map(({ _id }) => _id);
    await images.ofIds(ids, Array(ids.length).fill({}));
    await images.ofAbsent(ids);
  }
  if (lacksIds) await ofEverything(images, out);
}

/** @param {any} reply */
function hasMissed(reply) {
  const { n, lastErrorObject, writeErrors } = plain(reply);
  return !writeErrors && Number(n ?? lastErrorObject?.n) === 0;
}

/** @param {any} reply none if the command threw. Newer drivers keep its bytes, and can look without reading all. */
const hasFailed = (reply) => !reply || Boolean(reply.has ? reply.has('writeErrors') : reply.writeErrors);

module.exports = { findAndModify, hasFailed, hasMissed, insert, merge, ofEverything, remove, update };
