'use strict';
// Stores the before-images that an aggregation's `$out` or `$merge` needs.

const { isQueryError } = require('./failures.js');
const { entriesOf, fieldOf, idOf, keysOf, mentions, effectOf } = require('./statements.js');

/** @typedef {import('./before-images.js').BeforeImages} BeforeImages */
/** @typedef {import('./recorder.js').OutgoingWrite} OutgoingWrite */
/** @typedef {import('./statements.js').Effect} Effect */

/** A pipeline with one of these may return other documents when it runs again. */
const UNREPEATABLE = [
  '$sample',
  '$sampleRate',
  '$rand',
  '$function',
  '$accumulator',
  '$where',
  '$$NOW',
  '$limit',
  '$skip',
];
/** These stages select or order documents without changing them. */
const SELECTING_STAGES = ['$match', '$sort', '$limit', '$skip', '$sample'];

/**
 * Stores an image of every document, for a write whose documents cannot be predicted.
 * @type {(images: BeforeImages, outgoing: OutgoingWrite, effect: Effect) => Promise<void>}
 */
async function saveWholeCollection(images, outgoing, effect) {
  await images.saveMatching({ filter: {} }, effect);
  await outgoing.insertsUnknown();
  outgoing.afterwards(async () => void (await images.saveAllAsAbsent()), { evenOnFailure: true });
}

/**
 * Returns the fields that a `$merge` may change, so that undo leaves the others to the application. Returns
 * undefined if they depend on the fields of each result.
 * @type {(stages: any[], whenMatched: unknown, isIntoSource: boolean) => Effect | undefined}
 */
function effectOfMerge(stages, whenMatched, isIntoSource) {
  if (whenMatched === 'keepExisting' || whenMatched === 'fail') return { paths: [] };
  if (Array.isArray(whenMatched)) return effectOf(whenMatched);
  const changing = stages.filter((stage) => !SELECTING_STAGES.includes(keysOf(stage)[0]));
  const ofStages = isIntoSource ? effectOf(changing) : {};
  if (ofStages.paths && !ofStages.paths.includes('_id')) return ofStages;
  return whenMatched === 'merge' ? undefined : {};
}

/**
 * Tells whether running the pipeline a second time gives the same documents.
 * @type {(images: BeforeImages, database: string, command: any) => Promise<boolean>}
 */
async function isRepeatable({ operation }, database, { aggregate, pipeline, let: variables }) {
  const read = [aggregate, pipeline.slice(0, -1), variables];
  const views = await operation.listCollections(database, { type: 'view' });
  // Each view that is read adds its own pipeline, which may read another.
  for (let at = 0; at < views.length; at += 1) {
    if (!mentions(read, [views[at].name])) continue;
    read.push(views.splice(at, 1)[0].options);
    at = -1;
  }
  return typeof aggregate === 'string' && !mentions(read, UNREPEATABLE);
}

/**
 * Runs the pipeline without its `$merge` to learn which documents it will write, and stores their images.
 * @type {(images: BeforeImages, outgoing: OutgoingWrite, database: string) => Promise<void>}
 */
async function merge(images, outgoing, database) {
  const { aggregate, pipeline, collation, allowDiskUse, let: variables } = outgoing.command;
  const [stages, output] = [pipeline.slice(0, -1), fieldOf(pipeline.at(-1), '$merge')];
  const { on = '_id', whenMatched = 'merge' } =
    typeof output === 'string' ? {} : Object.fromEntries(entriesOf(output));
  const isIntoSource = database === images.tracked.database && aggregate === images.tracked.collection;
  const effect = effectOfMerge(stages, whenMatched, isIntoSource && String(on) === '_id');
  if (
    String(on) !== '_id' ||
    images.tracked.hasCollation ||
    !(await isRepeatable(images, database, outgoing.command))
  )
    return saveWholeCollection(images, outgoing, effect ?? {});

  const options = Object.fromEntries(
    Object.entries({ collation, allowDiskUse, let: variables }).filter(([, value]) => value),
  );
  /** @param {object} last */
  const results = (last) =>
    images.operation.batches(database, { aggregate, pipeline: [...stages, last], cursor: {}, ...options });
  const fields = effect ? {} : { fields: { $map: { input: { $objectToArray: '$$ROOT' }, in: '$$this.k' } } };
  let listed = 0;
  try {
    for await (const batch of results({ $project: { _id: 1, ...fields } })) {
      if (batch.some((result) => idOf(result).length === 0))
        return await saveWholeCollection(images, outgoing, effect ?? {});
      const ids = batch.map(({ _id }) => _id);
      await images.saveByIds(
        ids,
        batch.map((result) => effect ?? effectOfFields(result.fields)),
      );
      await images.saveAbsent(ids);
      listed += ids.length;
    }
  } catch (error) {
    // The script's own pipeline may write some documents before it meets the same error.
    if (isQueryError(error)) return saveWholeCollection(images, outgoing, effect ?? {});
    throw error;
  }
  // The reply has no count, so the results are counted again afterwards. That proves nothing if the `$merge`
  // may add results by changing its own source.
  const mayAddResults = isIntoSource && !effect?.paths;
  outgoing.afterwards(async () => {
    for await (const [{ count }] of mayAddResults ? [] : results({ $count: 'count' }))
      if (Number(count) > listed)
        await outgoing.reportGap(`documents of ${outgoing.name} whose source came during a $merge`);
  });
}

/** @type {(fields: string[]) => Effect} */
function effectOfFields(fields) {
  const paths = fields.filter((field) => field !== '_id');
  return paths.every((path) => /^[^$.][^.]*$/.test(path)) ? { paths } : {};
}

module.exports = { merge, saveWholeCollection };
