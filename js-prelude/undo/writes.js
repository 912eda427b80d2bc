'use strict';
// Stores the before-images that inserts, updates and deletes need.

const { setImmediate: nextTurn } = require('node:timers/promises');
const { NOT_PRIMARY_CODES } = require('../adapter/commands.js');
const { addToCount, contentOf, hasWriteErrors, originalItemsOf } = require('../adapter/operation.js');
const { mostMatches, outcomeOf, repeatsAmong } = require('./match-counts.js');
const { deleteAsImaged } = require('./deletes.js');
const { isQueryError } = require('./failures.js');
const { imageContentOf, prefetchedIn } = require('./prefetched.js');
const { isReadBack, saveAroundUpdate } = require('./read-back.js');
const {
  entriesOf,
  fieldOf,
  hasOperators,
  idOf,
  isContainer,
  isRandom,
  keysOf,
  mentions,
  effectOf,
  combineEffects,
} = require('./statements.js');

/** @typedef {import('./before-images.js').BeforeImages} BeforeImages */
/** @typedef {import('./recorder.js').OutgoingWrite} OutgoingWrite */
/** @typedef {{ q: any, u?: any, multi?: boolean, upsert?: boolean, collation?: any, hint?: any, sort?: any }} Statement */
/**
 * A forecast says what a write's reply should report if every document has its image.
 * @typedef {{ mostMatches: number, insertsUnknown: boolean }} Forecast
 */

/** This limits the filters that are combined into one `$or`. */
const FILTERS_IN_ONE_QUERY = 1000;
/** Each image lists the paths of its group of statements, so a group ends at about this many. */
const PATHS_IN_ONE_IMAGE = 32;

/** @type {(document: any, key: string, value: unknown) => any} */
const withField = (document, key, value) => new Map([...entriesOf(document), [key, value]]);

/** @type {(given: any) => Statement} */
const asStatement = (given) => {
  const members = Object.fromEntries(entriesOf(given));
  return /** @type {Statement} */ (
    'limit' in members ? { ...members, multi: Number(members.limit) === 0 } : members
  );
};

/** @type {(images: BeforeImages, outgoing: OutgoingWrite, documents: any[]) => Promise<void>} */
async function saveForInserts(images, outgoing, documents) {
  const ids = documents.map((document) => fieldOf(document, '_id')).filter((_id) => idOf({ _id }).length > 0);
  if (documents.some((document) => fieldOf(document, '_id') === undefined))
    await outgoing.reportGap(`the documents that were inserted into ${outgoing.name} without an \`_id\``);
  if (images.tracked.isCapped)
    await outgoing.reportGap(`the documents that inserts pushed out of the capped ${outgoing.name}`);
  // An insert may fail on a duplicate `_id`. The existing document gets an image first, so that undo does not
  // delete it.
  await images.saveByIds(ids, Array(ids.length).fill({ paths: [] }));
  await images.saveAbsent(ids);
}

/** @type {(images: BeforeImages, outgoing: OutgoingWrite) => Promise<void>} */
async function insert(images, outgoing) {
  let documents = images.operation.list('documents', '_id');
  const lacksId = (/** @type {unknown} */ document) => fieldOf(document, '_id') === undefined;
  if (Array.isArray(outgoing.command.documents) && documents.some(lacksId)) {
    documents = documents.map((document) =>
      lacksId(document) ? withField(document, '_id', outgoing.newId()) : document,
    );
    outgoing.command = { ...outgoing.command, documents };
  }
  await saveForInserts(images, outgoing, documents);
}

/**
 * Returns the `_id` that a statement names, unless a collation lets it match an `_id` that is spelt
 * differently.
 * @type {(images: BeforeImages, statement: Statement) => unknown[]}
 */
function exactIdOf({ tracked }, { q, collation }) {
  const isText = (/** @type {unknown} */ id) => typeof id === 'string' || isContainer(id);
  return idOf(q).filter((id) => !((tracked.hasCollation || collation) && isText(id)));
}

/**
 * Stores an image of every document that a filter may match. If the filter throws for some document, which
 * the write itself may never reach, it is tried again without its `$expr` and `$where`.
 * @type {(images: BeforeImages, query: import('./before-images.js').Query, effect: import('./statements.js').Effect) => Promise<number>}
 */
async function savePossibleMatches(images, query, effect) {
  const computes = (/** @type {string} */ key, /** @type {unknown} */ value) =>
    mentions({ [key]: value }, ['$expr', '$where']);
  const conditions = entriesOf(query.filter).filter(([key, value]) => !computes(key, value));
  // Any error would abort the script's transaction, so in a transaction the parts that can fail are left out
  // from the start.
  const mayFail = conditions.length < keysOf(query.filter).length;
  for (const isExact of images.operation.inTransaction && mayFail ? [false] : [true, false]) {
    try {
      return await (isExact
        ? images.saveMatching(query, effect)
        : images.saveMatching(
            { ...query, hint: undefined, filter: new Map(conditions) },
            combineEffects([effect]),
          ));
    } catch (error) {
      if (!isQueryError(error) || images.operation.inTransaction) throw error;
    }
  }
  // The server rejects the filter itself, and will tell the script so.
  return 0;
}

/**
 * Stores the images for a command with one statement, and returns how many documents match.
 * @type {(images: BeforeImages, outgoing: OutgoingWrite, statement: Statement) => Promise<number>}
 */
async function saveForOneStatement(images, outgoing, statement) {
  const { q: filter, collation, hint, sort, multi } = statement;
  const [query, effect] = [{ filter, collation, hint, let: outgoing.command.let }, effectOf(statement.u)];
  if (multi) return savePossibleMatches(images, query, effect);
  try {
    for await (const ids of images.idsOf({ ...query, sort, limit: 1 })) {
      // If several documents match, the write might choose another one, so its filter is narrowed to this
      // `_id`.
      if (idOf(filter).length === 0) {
        statement.q = withField(filter, '_id', { $eq: ids[0] });
        [statement.upsert, outgoing.isPinned] = [false, true];
      }
      await images.saveByIds(ids, [effect]);
      return 1;
    }
    return 0;
  } catch (error) {
    if (!isQueryError(error) || images.operation.inTransaction) throw error;
    return savePossibleMatches(images, query, combineEffects([effect]));
  }
}

/**
 * Tells whether no statement changes a field that a filter reads, so that each matches what it would match now.
 * @type {(statements: Statement[], effect: import('./statements.js').Effect) => boolean}
 */
function areIndependent(statements, { paths }) {
  const written = new Set(paths?.map((path) => path.split('.')[0]));
  const isSafe = (/** @type {string} */ key) => !key.startsWith('$') && !written.has(key.split('.')[0]);
  return Boolean(paths) && statements.every(({ q }) => keysOf(q).every(isSafe));
}

/**
 * Cuts statements into the groups whose filters go into one query.
 * @type {(statements: Statement[], maxPaths: number) => Statement[][]}
 */
function inGroups(statements, maxPaths) {
  /** @type {Statement[][]} */
  const groups = [];
  const paths = new Set();
  for (const statement of statements) {
    if (
      groups.length === 0 ||
      groups[groups.length - 1].length === FILTERS_IN_ONE_QUERY ||
      paths.size >= maxPaths
    ) {
      groups.push([]);
      paths.clear();
    }
    groups[groups.length - 1].push(statement);
    for (const path of effectOf(statement.u).paths ?? []) paths.add(path);
  }
  return groups;
}

/**
 * Stores the images for a command with several statements. One statement may make a document match a later
 * one. That document already matched the earlier statement, so it is enough that each image has the fields of
 * all statements. Where that cannot happen, an image has those of its group alone.
 * @type {(images: BeforeImages, outgoing: OutgoingWrite, statements: Statement[]) => Promise<number>}
 *   returns at least the number of documents that match
 */
async function saveForStatements(images, outgoing, statements) {
  const [effect, variables] = [combineEffects(statements.map(({ u }) => effectOf(u))), outgoing.command.let];
  const isOdd = (/** @type {Statement} */ { q, collation }) =>
    Boolean(collation) ||
    mentions(q, [
      '$text',
      '$near',
      '$nearSphere',
      ...(images.operation.inTransaction ? ['$expr', '$where'] : []),
    ]);
  const [usual, alone] = [statements.filter((statement) => !isOdd(statement)), statements.filter(isOdd)];
  let imaged = 0;
  const isIndependent = areIndependent(statements, effect);
  for (const some of inGroups(usual, isIndependent ? PATHS_IN_ONE_IMAGE : Infinity)) {
    try {
      imaged += await images.saveMatching(
        { filter: { $or: some.map(({ q }) => q) }, let: variables },
        isIndependent ? combineEffects(some.map(({ u }) => effectOf(u))) : effect,
      );
    } catch (error) {
      // One invalid filter must not keep the other statements from being written.
      if (!isQueryError(error) || images.operation.inTransaction) throw error;
      alone.push(...some);
    }
  }
  for (const { q: filter, collation } of alone)
    imaged += await savePossibleMatches(images, { filter, collation, let: variables }, effect);
  return imaged;
}

/**
 * Returns the `_id` that an upsert would insert, if the statement names it. Otherwise, with `mayRewrite`, it
 * chooses one and adds it to the statement.
 * @type {(outgoing: OutgoingWrite, statement: Statement, mayRewrite: boolean) => unknown[]}
 */
function idToInsert(outgoing, statement, mayRewrite) {
  const { q, u } = statement;
  const parts = hasOperators(u) ? [fieldOf(u, '$setOnInsert'), fieldOf(u, '$set')] : [u];
  const [stated] = [q, ...parts].map(idOf).filter((ids) => ids.length > 0);
  const namesId = (/** @type {unknown} */ part) =>
    entriesOf(part).some(([key]) => /^(_id(\.|$)|\$and|\$or)/.test(key));
  if (stated || !mayRewrite || !hasOperators(u) || [q, ...entriesOf(u).map(([, part]) => part)].some(namesId))
    return stated ?? [];
  const id = outgoing.newId();
  statement.u = withField(u, '$setOnInsert', withField(fieldOf(u, '$setOnInsert'), '_id', id));
  return [id];
}

/**
 * Stores the images for updates or deletes. With `mayRewrite`, the only statement may be changed into an
 * equivalent one. Several statements are always sent as they came.
 * @type {(images: BeforeImages, outgoing: OutgoingWrite, statements: Statement[], mayRewrite: boolean) => Promise<Forecast>}
 */
async function saveForChanges(images, outgoing, statements, mayRewrite) {
  const ids = statements.flatMap((statement) => (statement.multi ? [] : exactIdOf(images, statement)));
  let [upserts, most] = [statements.filter(({ upsert }) => upsert), Infinity];
  if (images.tracked.isCapped && statements.some(({ u }) => u === undefined))
    await outgoing.reportGap(`the order of the documents that were deleted from the capped ${outgoing.name}`);
  if (ids.length === statements.length) {
    // If the filter has more conditions than `_id`, it may not match, so the resulting values are not known.
    const effects = statements.map(({ q, u }) =>
      keysOf(q).length > 1 ? { ...effectOf(u), expected: undefined } : effectOf(u),
    );
    const found = await images.saveByIds(ids, effects);
    most = found === ids.length ? found : found + repeatsAmong(ids);
  } else if (isRandom([outgoing.command.let, statements.map(({ q }) => q)])) {
    await images.saveMatching({ filter: {} }, combineEffects(statements.map(({ u }) => effectOf(u))));
  } else if (!mayRewrite) {
    most = await mostMatches(
      images,
      statements,
      await saveForStatements(images, outgoing, statements),
      outgoing.command.let,
    );
  } else {
    most = await saveForOneStatement(images, outgoing, statements[0]);
    if (outgoing.isPinned) upserts = [];
  }
  const coming = upserts.flatMap((statement) => idToInsert(outgoing, statement, mayRewrite));
  if (ids.length < statements.length)
    await images.saveByIds(coming, Array(coming.length).fill({ paths: [] }));
  await images.saveAbsent(coming);
  if (coming.length < upserts.length) await outgoing.insertsUnknown();
  return { mostMatches: most, insertsUnknown: coming.length < upserts.length };
}

/**
 * Arranges to compare the reply with the forecast, and to record the documents that upserts inserted.
 * @type {(images: BeforeImages | undefined, outgoing: OutgoingWrite, forecast: Forecast) => void}
 */
function checkReply(images, outgoing, { mostMatches: expected, insertsUnknown }) {
  const check = async (/** @type {any} */ reply, /** @type {any} */ error) => {
    const { matched, upserted } =
      reply && outgoing.isAcknowledged ? outcomeOf(reply) : { matched: 0, upserted: undefined };
    const most = outgoing.mostOfAllTries(expected);
    if (matched > most)
      await outgoing.reportGap(
        `${matched - most} of the documents of ${outgoing.name}, which began to match during a write`,
      );
    if (!insertsUnknown || NOT_PRIMARY_CODES.has(Number(error?.code))) return;
    // A command that the server has refused as a whole has inserted nothing.
    if (!upserted && !(error && isQueryError(error)))
      await outgoing.reportGap(
        `what an upsert may have inserted into ${outgoing.name}, since no reply names it`,
      );
    else await images?.saveAbsent(upserted ?? []);
  };
  outgoing.afterwards(check, { evenOnFailure: true });
}

/** @type {(images: BeforeImages, outgoing: OutgoingWrite, field: 'updates' | 'deletes') => Promise<void>} */
async function changeEach(images, outgoing, field) {
  const all = images.operation.list(field);
  const statements = all.map(asStatement);
  if (statements.length === 0) return;
  const [{ q, u }] = statements;
  checkReply(images, outgoing, await saveForChanges(images, outgoing, statements, statements.length === 1));
  const [first] = statements;
  if (first.q === q && first.u === u) return;
  const update = first.u ? { u: first.u, upsert: Boolean(first.upsert) } : {};
  outgoing.command = {
    ...outgoing.command,
    [field]: [{ ...Object.fromEntries(entriesOf(all[0])), q: first.q, ...update }],
  };
}

/** @type {(images: BeforeImages, outgoing: OutgoingWrite) => Promise<void>} */
async function update(images, outgoing) {
  if (isReadBack(images.operation.options.session)) {
    const [statement] = outgoing.command.updates;
    if (!isRandom(statement.q)) return saveAroundUpdate(images, outgoing, statement);
  }

  const [prefetched, statements] = [
    prefetchedIn(images.operation.options.session),
    originalItemsOf(outgoing.command.updates),
  ];
  for (const { q } of statements) if (!prefetched.has(q?._id)) return changeEach(images, outgoing, 'updates');
  // This is a backfill's write. Its images commit in the same transaction, so they can be built while the
  // server works on it.
  const making = nextTurn().then(() => {
    const found = [];
    for (const { q, u } of statements) {
      const effect = effectOf(u);
      found.push({
        id: q._id,
        effect,
        raw: imageContentOf(/** @type {Buffer} */ (prefetched.get(q._id)), effect),
      });
    }
    return images.make(found);
  });
  outgoing.afterwards(async (reply) => {
    // A write error has aborted the transaction, so no image is needed.
    if (!hasWriteErrors(reply)) await (await making)();
  });
}

/** @type {(images: BeforeImages, outgoing: OutgoingWrite) => Promise<void>} */
async function remove(images, outgoing) {
  const isOnlyOne = originalItemsOf(outgoing.command.deletes).length === 1;
  const {
    q: filter,
    multi,
    collation,
    hint,
  } = asStatement(isOnlyOne ? images.operation.list('deletes')[0] : {});
  const query = { filter, collation, hint, let: outgoing.command.let };
  // A transaction needs no batches: it fails if the application changes one of its documents, so no write is
  // lost.
  const isAlone = multi && outgoing.isAcknowledged && !images.operation.inTransaction;
  const deleted =
    isAlone && !images.tracked.isCapped && !isRandom(query)
      ? await deleteAsImaged(images, query, outgoing)
      : 0;
  await changeEach(images, outgoing, 'deletes');
  if (deleted > 0) outgoing.afterwards(async (reply) => addToCount(reply, deleted));
}

/** @type {(images: BeforeImages, outgoing: OutgoingWrite) => Promise<void>} */
async function findAndModify(images, outgoing) {
  const { query, update: u, upsert, collation, hint, sort } = outgoing.command;
  const statement = {
    q: query ?? {},
    u: outgoing.command.remove ? undefined : u,
    upsert,
    collation,
    hint,
    sort,
  };
  checkReply(images, outgoing, await saveForChanges(images, outgoing, [statement], true));
  const changes = statement.u ? { update: statement.u, upsert: Boolean(statement.upsert) } : {};
  outgoing.command = { ...outgoing.command, query: statement.q, ...changes };
}

/**
 * Stores the images for one collection's part of MongoDB 8.0's `bulkWrite`.
 * @type {(images: BeforeImages, outgoing: OutgoingWrite, part: { documents: any[], updates: any[], deletes: any[] }) => Promise<Forecast>}
 */
async function saveForBulkPart(images, outgoing, { documents, updates, deletes }) {
  const statements = [...updates, ...deletes].map(asStatement);
  const forecast =
    statements.length > 0
      ? await saveForChanges(images, outgoing, statements, false)
      : { mostMatches: 0, insertsUnknown: false };
  if (documents.length > 0) await saveForInserts(images, outgoing, documents);
  // In a mixed bulk, statements may match what earlier ones inserted or updated, so the matches have no known
  // limit.
  const isMixed = [documents, updates, deletes].filter((list) => list.length > 0).length > 1;
  return isMixed ? { ...forecast, mostMatches: Infinity } : forecast;
}

/**
 * Tells whether a write succeeded without matching any document.
 * @param {any} reply
 */
function hasMissed(reply) {
  const { n, lastErrorObject, writeErrors } = contentOf(reply);
  return !writeErrors && Number(n ?? lastErrorObject?.n) === 0;
}

module.exports = { checkReply, findAndModify, hasMissed, insert, saveForBulkPart, remove, update };
