'use strict';
// Stores the images for one range of a background patch. It reads the documents before and after the update, in the
// range's transaction. So each image says exactly what the update has left, however long the patch goes on.

const { BATCH, hasWriteErrors } = require('../adapter/operation.js');
const { TYPE, member, members } = require('../bson/elements.js');
const { documentOf, keyOf } = require('../bson/writing.js');
const { imageContentOf, projectionFor } = require('./prefetched.js');
const { effectOf } = require('./statements.js');

/** @typedef {import('../bson/codec.js').Codec} Codec */
/** @typedef {import('../bson/elements.js').Element} Element */

/** @type {WeakMap<object, Codec>} */
const codecs = new WeakMap();

/**
 * Marks the session of a range's transaction.
 * @type {(session: object, codec: Codec) => void}
 */
const readBackIn = (session, codec) => void codecs.set(session, codec);

/** @param {object | undefined} session */
const isReadBack = (session) => session !== undefined && codecs.has(session);

/** @param {Buffer} document */
function keyOfId(document) {
  const { type, bytes } = member(document, '_id');
  return `${type} ${bytes.toString('latin1')}`;
}

/** @type {(a: Element | undefined, b: Element | undefined) => boolean} */
const isSame = (a, b) => a !== undefined && b !== undefined && a.type === b.type && a.bytes.equals(b.bytes);

/**
 * Returns the top-level fields that differ, with their new values. Returns undefined if none does.
 * @type {(before: Buffer, after: Buffer, codec: Codec) => import('./statements.js').Effect | undefined}
 */
function differenceOf(before, after, codec) {
  const [old, now] = [new Map(members(before)), new Map(members(after))];
  const [paths, values] = [/** @type {string[]} */ ([]), /** @type {Buffer[]} */ ([])];
  for (const name of new Set([...old.keys(), ...now.keys()])) {
    const value = now.get(name);
    if (isSame(old.get(name), value)) continue;
    // No path can name such a field, so the image holds the whole document.
    if (!/^[^$.][^.]*$/.test(name)) return {};
    paths.push(name);
    if (value) values.push(keyOf(value.type, name), value.bytes);
  }
  if (paths.length === 0) return undefined;
  return {
    paths,
    expected: codec.verbatim({ type: TYPE.document, bytes: documentOf(values) }, 'e'),
    isReadBack: true,
  };
}

/**
 * @param {import('./before-images.js').BeforeImages} images
 * @param {import('./recorder.js').OutgoingWrite} outgoing
 * @param {{ q: unknown, u: unknown, collation?: unknown, hint?: unknown }} statement
 */
async function saveAroundUpdate(images, outgoing, { q, u, collation, hint }) {
  const { operation, tracked } = images;
  const codec = /** @type {Codec} */ (codecs.get(operation.options.session));
  const { paths, moves = !paths } = effectOf(u);
  const projection = projectionFor({ paths, moves });
  const read = (/** @type {object} */ query) => {
    const stated = Object.fromEntries(Object.entries(query).filter(([, value]) => value !== undefined));
    const find = { find: tracked.collection, ...stated, projection, batchSize: BATCH + 1 };
    return operation.batches(tracked.database, find, true);
  };

  /** @type {Map<string, Buffer>} */
  const before = new Map();
  const ids = /** @type {unknown[]} */ ([]);
  for await (const batch of read({ filter: q, collation, hint, let: outgoing.command.let })) {
    for (const document of batch) {
      before.set(keyOfId(document), document);
      ids.push(codec.exact(member(document, '_id')));
    }
  }

  outgoing.afterwards(async (reply) => {
    // A write error has aborted the transaction, so no image is needed.
    if (hasWriteErrors(reply) || ids.length === 0) return;
    for await (const batch of read({ filter: { _id: { $in: ids } } })) {
      const found = [];
      for (const after of batch) {
        const old = /** @type {Buffer} */ (before.get(keyOfId(after)));
        const effect = differenceOf(old, after, codec);
        const id = codec.exact(member(old, '_id'));
        if (effect) found.push({ id, effect, raw: imageContentOf(old, { ...effect, moves }) });
      }
      await images.make(found)();
    }
  });
}

module.exports = { isReadBack, readBackIn, saveAroundUpdate };
