'use strict';

const assert = require('node:assert/strict');
const { test } = require('node:test');
const { UndoRecorder } = require('../../js-prelude/undo/recorder.js');
const { bytesOf, cursorOf, operationOf, serverError, withoutMaps } = require('./support.js');

const SETTINGS = { step: 'step', images: 'images', expiresAt: 0, refusal: 'too large', needsMajority: false };
const TARGET = { database: 'app', state: { checkpoints: 'checkpoints' } };

/** A recorder with a fake miri, and a fake server on which queries find the documents with these `ids`. */
function setUp({ ids = [], room = 1e6, onInsert = () => ({}) } = {}) {
  const seen = { questions: [], failures: [], images: [], written: [] };
  const ask = async (question) => (
    seen.questions.push(question),
    { number: 3, hasDocuments: true, isThere: true }
  );
  const recorder = new UndoRecorder({ ...SETTINGS, room }, TARGET, ask, (error) => seen.failures.push(error));
  const server = ({ insert, documents, find, pipeline }) => {
    if (insert) return (seen.images.push(...documents), onInsert());
    if (find) return cursorOf(ids.map((_id) => ({ _id })));
    if (pipeline.at(-1).$group) return cursorOf([{ count: ids.length, bytes: 100 }]);
    if (pipeline.at(-1).$merge) return cursorOf([]);
    const wanted = pipeline[0].$match._id.$in;
    const found = ids.filter((id) => wanted.includes(id)).map((id) => wanted.indexOf(id));
    return cursorOf(found.map((n) => bytesOf({ n, m: wanted.length - 1 - n, image: { d: {} } })));
  };
  const send = (command, reply = { n: 1 }, options = {}) =>
    recorder.handle(operationOf(command, { server, ...options }), async (operation) => {
      seen.written.push({ command: withoutMaps(operation.command), imagesBefore: seen.images.length });
      return reply;
    });
  const gaps = () => seen.questions.filter(({ op }) => op === 'gap').map(({ what }) => what);
  return { ...seen, recorder, send, gaps };
}

const update = (statement) => ({ update: 'users', updates: [{ u: { $set: { a: 1 } }, ...statement }] });

test("reads and a backfill's checkpoints need no images", () => {
  const applies = (command, database) => setUp().recorder.appliesTo(operationOf(command, { database }));
  assert.equal(applies({ find: 'users' }), false);
  assert.equal(applies({ update: 'checkpoints' }), false);
  assert.equal(applies({ update: 'checkpoints' }, 'other'), true);
});

test('an image has the stored format, and is stored before its write is sent', async () => {
  const { send, images, written, questions } = setUp({ ids: [7] });
  await send(update({ q: { _id: 7 } }));
  assert.deepEqual(images, [
    { _id: { s: 'step', c: 3, i: 7, w: 1 }, x: new Date(0), p: ['a'], e: { a: 1 }, raw: bytesOf({ d: {} }) },
  ]);
  assert.deepEqual(written, [{ command: update({ q: { _id: 7 } }), imagesBefore: 1 }]);
  assert.deepEqual(questions, [{ op: 'touch', database: 'app', collection: 'users', isNew: false }]);
});

test('an insert first stores the document that it may collide with, and chooses missing _ids', async () => {
  const { send, images, written } = setUp({ ids: [7] });
  await send({ insert: 'users', documents: [{ _id: 7 }, { a: 1 }] });
  assert.deepEqual(
    images.map(({ _id, raw }) => `${_id.i} ${raw ? 'exists' : 'absent'}`),
    ['7 exists', '7 absent', 'new id absent'],
  );
  assert.deepEqual(written[0].command.documents[1], { a: 1, _id: 'new id' });
});

test('an update of one document is narrowed to the document that has the image', async () => {
  const { send, written } = setUp({ ids: [7] });
  await send(update({ q: { kind: 'a' }, upsert: true }));
  assert.deepEqual(written[0].command, update({ q: { kind: 'a', _id: { $eq: 7 } }, upsert: false }));
});

test('a narrowed update that keeps missing gives up', async () => {
  const { send, written } = setUp({ ids: [7] });
  await assert.rejects(send(update({ q: { kind: 'a' } }), { n: 0 }), /changed before the write/);
  assert.equal(written.length, 100);
});

test('an upsert gets its _id beforehand', async () => {
  const { send, images, written, gaps } = setUp();
  await send(update({ q: { kind: 'a' }, upsert: true }), { n: 1, upserted: [{ _id: 'new id' }] });
  assert.deepEqual(written[0].command.updates[0].u, { $set: { a: 1 }, $setOnInsert: { _id: 'new id' } });
  assert.deepEqual(
    images.map(({ _id }) => _id.i),
    ['new id'],
  );
  assert.deepEqual(gaps(), []);
});

test('a write that matched more documents than have images is reported', async () => {
  const { send, gaps } = setUp({ ids: [1, 2] });
  await send(update({ q: {}, multi: true }), { n: 2 });
  assert.deepEqual(gaps(), []);
  await send(update({ q: {}, multi: true }), { n: 5 });
  assert.deepEqual(gaps(), ['3 of the documents of users, which began to match during a write']);
});

test('past the size limit the write is not sent, and the step fails', async () => {
  const { send, written, failures } = setUp({ ids: [7], room: 10 });
  await assert.rejects(send(update({ q: { _id: 7 } })), { message: 'too large' });
  assert.deepEqual([written.length, failures.length], [0, 1]);
});

test('a write whose image cannot be stored is not sent', async () => {
  const { send, written } = setUp({ ids: [7], onInsert: () => Promise.reject(serverError(13)) });
  await assert.rejects(send(update({ q: { _id: 7 } })), /cannot keep images for undo/);
  assert.deepEqual(written, []);
});

test('what cannot be undone is sent all the same, and reported once', async () => {
  const { send, gaps, written } = setUp();
  await send({ somethingNew: 'users' });
  await send({ somethingNew: 'users' });
  await send(update({ q: {} }), {}, { isMiris: false });
  assert.deepEqual(gaps(), [
    'the command `somethingNew`, which miri does not know',
    'writes on a connection that the script opened',
  ]);
  assert.equal(written.length, 3);
});

test('miri hears of write errors, renames and drops', async () => {
  const { send, questions } = setUp();
  await send(update({ q: { _id: 7 } }), { n: 0, writeErrors: [{}] });
  await send({ renameCollection: 'app.users', to: 'app.people' });
  await send({ drop: 'people' });
  assert.deepEqual(questions.slice(1), [
    { op: 'failedWrite', place: 3 },
    { op: 'renamed', place: 3, collection: 'people' },
    { op: 'drops', place: 3 },
  ]);
});
