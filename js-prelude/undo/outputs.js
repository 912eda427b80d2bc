'use strict';
// The images that an aggregation's `$out` or `$merge` needs.

const { isOfTheQuery } = require('./failures.js');
const { entriesOf, fieldOf, idOf, keysOf, mentions, reachOf } = require('./statements.js');

/** @typedef {import('./images.js').Images} Images */
/** @typedef {import('./keeper.js').Outgoing} Outgoing */
/** @typedef {import('./statements.js').Reach} Reach */

/** With these, a pipeline may give other documents when it runs again. */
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
/** After these, each document is still the stored one, apart from the fields that they name. */
const KEEP_THE_DOCUMENT = ['$match', '$sort', '$limit', '$skip', '$sample'];

/** @type {(images: Images, out: Outgoing, reach: Reach) => Promise<void>} for a write whose documents cannot be told */
async function ofEverything(images, out, reach) {
  await images.ofMatching({ filter: {} }, reach);
  await out.insertsUnknown();
  out.afterwards(async () => void (await images.ofAllAsAbsent()), { evenOnFailure: true });
}

/**
 * The fields that a `$merge` may change, where its stages tell. Any other field is then the application's.
 * @type {(stages: any[], whenMatched: unknown, isIntoSource: boolean) => Reach | undefined}
 */
function reachOfMerge(stages, whenMatched, isIntoSource) {
  if (whenMatched === 'keepExisting' || whenMatched === 'fail') return { paths: [] };
  if (Array.isArray(whenMatched)) return reachOf(whenMatched);
  const changing = stages.filter((stage) => !KEEP_THE_DOCUMENT.includes(keysOf(stage)[0]));
  const ofStages = isIntoSource ? reachOf(changing) : {};
  if (ofStages.paths && !ofStages.paths.includes('_id')) return ofStages;
  return whenMatched === 'merge' ? undefined : {};
}

/** @type {(images: Images, database: string, command: any) => Promise<boolean>} */
async function isRepeatable({ link }, database, { aggregate, pipeline, let: variables }) {
  const read = [aggregate, pipeline.slice(0, -1), variables];
  const views = await link.listCollections(database, { type: 'view' });
  // Each view that is read adds its own pipeline, which may read another.
  for (let at = 0; at < views.length; at += 1) {
    if (!mentions(read, [views[at].name])) continue;
    read.push(views.splice(at, 1)[0].options);
    at = -1;
  }
  return typeof aggregate === 'string' && !mentions(read, UNREPEATABLE);
}

/** @type {(images: Images, out: Outgoing, database: string) => Promise<void>} */
async function merge(images, out, database) {
  const { aggregate, pipeline, collation, allowDiskUse, let: variables } = out.command;
  const [stages, output] = [pipeline.slice(0, -1), fieldOf(pipeline.at(-1), '$merge')];
  const { on = '_id', whenMatched = 'merge' } =
    typeof output === 'string' ? {} : Object.fromEntries(entriesOf(output));
  const isIntoSource = database === images.place.database && aggregate === images.place.collection;
  const reach = reachOfMerge(stages, whenMatched, isIntoSource && String(on) === '_id');
  if (
    String(on) !== '_id' ||
    images.place.hasCollation ||
    !(await isRepeatable(images, database, out.command))
  )
    return ofEverything(images, out, reach ?? {});

  const options = Object.fromEntries(
    Object.entries({ collation, allowDiskUse, let: variables }).filter(([, value]) => value),
  );
  /** @param {object} last */
  const results = (last) =>
    images.link.batches(database, { aggregate, pipeline: [...stages, last], cursor: {}, ...options });
  const fields = reach ? {} : { fields: { $map: { input: { $objectToArray: '$$ROOT' }, in: '$$this.k' } } };
  let listed = 0;
  try {
    for await (const batch of results({ $project: { _id: 1, ...fields } })) {
      if (batch.some((result) => idOf(result).length === 0))
        return await ofEverything(images, out, reach ?? {});
      const ids = batch.map(({ _id }) => _id);
      await images.ofIds(
        ids,
        batch.map((result) => reach ?? reachOfFields(result.fields)),
      );
      await images.ofAbsent(ids);
      listed += ids.length;
    }
  } catch (error) {
    // The script's own pipeline may write some documents before it meets the same error.
    if (isOfTheQuery(error)) return ofEverything(images, out, reach ?? {});
    throw error;
  }
  // The reply has no count, so the source is asked again. What the `$merge` changes in its own source may add results.
  const mayFeedItself = isIntoSource && !reach?.paths;
  out.afterwards(async () => {
    for await (const [{ count }] of mayFeedItself ? [] : results({ $count: 'count' }))
      if (Number(count) > listed) await out.gap(`documents of ${out.name} whose source came during a $merge`);
  });
}

/** @type {(fields: string[]) => Reach} */
function reachOfFields(fields) {
  const paths = fields.filter((field) => field !== '_id');
  return paths.every((path) => /^[^$.][^.]*$/.test(path)) ? { paths } : {};
}

module.exports = { merge, ofEverything };
