'use strict';
// One command on its way to the server, with the connection that the driver has chosen for it. miri's own commands use
// that connection too: they reach the same primary first, join the command's transaction, and never wait for a pool
// that the script has exhausted.

const { Buffer } = require('node:buffer');
const { TYPE, member, members } = require('../bson/elements.js');
const { arrayOf, documentOf, keyOf } = require('../bson/writing.js');

/** Values stay in the classes of the script's own BSON library, and so can be sent back as they are. */
const TYPED = { promoteValues: false, promoteLongs: false, bsonRegExp: true };
const BATCH = 1000;

/** @typedef {{ database?: string, command?: any, options?: any }} Changes */

/** The server answered one of miri's own writes with `writeErrors` or a `writeConcernError`. */
class RefusedWrite extends Error {
  /** @param {any} reply */
  constructor(reply) {
    const failure = reply.writeErrors?.[0] ?? reply.writeConcernError;
    super(failure.errmsg);
    this.code = Number(failure.code);
    /** The documents that it wrote all the same. */
    this.written = Number(reply.n);
  }
}

class Operation {
  /**
   * @param {any} connection
   * @param {Function} originalCommand its `command`
   * @param {any[]} args of that: the namespace, the command, the options, and a callback or the reply's class
   * @param {any} client the run's, or none for a connection that the script opened
   */
  constructor(connection, originalCommand, args, client) {
    this.connection = connection;
    this.originalCommand = originalCommand;
    this.args = args;
    this.client = client;
    /** @type {string} */
    this.database = args[0].db;
    this.command = args[1];
    this.options = args[2] ?? {};
    this.inTransaction = Boolean(this.options.session?.inTransaction());
  }

  get isAcknowledged() {
    return Number((this.command.writeConcern ?? this.options.writeConcern)?.w) !== 0;
  }

  /** Once it is sent, this is the same for a write and for the driver's retry of that. */
  get retryNumber() {
    const { session, willRetryWrite } = this.options;
    return willRetryWrite && !this.inTransaction ? String(session?.serverSession?.txnNumber) : undefined;
  }

  /** @param {Changes} changes */
  with({ database = this.database, command = this.command, options = this.options }) {
    const [namespace, , , last] = this.args;
    const there = database === this.database ? namespace : new namespace.constructor(database, '$cmd');
    return new Operation(this.connection, this.originalCommand, [there, command, options, last], this.client);
  }

  /** @returns {Promise<any>} the reply, in the form that the driver expects */
  send() {
    const { connection, originalCommand, args } = this;
    if (!takesCallback(originalCommand)) return originalCommand.apply(connection, args);
    return new Promise((resolve, reject) => {
      /** @type {(error: unknown, reply: unknown) => void} */
      const settle = (error, reply) => (error ? reject(error) : resolve(reply));
      originalCommand.call(connection, ...args.slice(0, 3), settle);
    });
  }

  #serializing() {
    const { ignoreUndefined, serializeFunctions } = this.options;
    return { ignoreUndefined, serializeFunctions };
  }

  /** @type {(database: string, command: object, reading?: object) => Promise<any>} one of miri's own */
  async run(database, command, reading = {}) {
    const session = this.inTransaction ? this.options.session : undefined;
    const options = { ...this.#serializing(), session, ...TYPED, ...reading };
    const args = [new this.args[0].constructor(database, '$cmd'), command, options];
    const reply = await new Operation(this.connection, this.originalCommand, args, this.client)
      .send()
      .catch((error) => {
        // The error may reach the script, which compares its code with a number.
        if (typeof error?.code === 'object') error.code = Number(error.code);
        throw error.result?.writeConcernError ? new RefusedWrite(error.result) : error;
      });
    if (reply.writeErrors || reply.writeConcernError) throw new RefusedWrite(reply);
    return reply;
  }

  /**
   * @param {string} database
   * @param {any} command a `find` or an `aggregate`
   * @param {boolean} [raw] documents come as their bytes
   * @returns {AsyncGenerator<any[]>}
   */
  async *batches(database, command, raw = false) {
    const more = { collection: command.find ?? command.aggregate, batchSize: BATCH };
    let [next, field] = [command, 'firstBatch'];
    for (;;) {
      const { cursor } = await this.run(database, next, raw ? { raw, documentsReturnedIn: field } : {});
      if (cursor[field].length > 0) yield cursor[field];
      if (String(cursor.id) === '0') return;
      [next, field] = [{ getMore: cursor.id, ...more }, 'nextBatch'];
    }
  }

  /** @type {(database: string, filter: object, more?: object) => Promise<any[]>} */
  async listCollections(database, filter, more = {}) {
    const { cursor } = await this.run(database, {
      listCollections: 1,
      filter,
      cursor: { batchSize: 1e6 },
      ...more,
    });
    return cursor.firstBatch;
  }

  /**
   * One of the command's lists, as the server will get it. Newer drivers serialize each operation of a bulk write when
   * it is added, and the script may have changed the live object since.
   * @param {string} field
   * @param {string} [only] the one member that is needed of each
   * @returns {any[]}
   */
  list(field, only) {
    const [list, Reply] = [this.command[field], this.args[3]];
    if (!list?.chunks || !Reply?.make) return originalItemsOf(list);
    const each = serializedItemsOf(list).map((bytes) => (only ? withOnly(bytes, only) : bytes));
    return new Reply(documentOf([keyOf(TYPE.array, field), arrayOf(each)])).toObject(TYPED)[field];
  }

  /**
   * A command as the driver will send it, as one BSON document. Drivers before 6.3 do not tell.
   * @param {any} command
   * @returns {Buffer | undefined}
   */
  bytesOf(command) {
    const message = this.connection.prepareCommand?.('admin', {}, this.#serializing());
    if (!message?.serializeBson) return undefined;
    const parts = [];
    for (const [name, value] of Object.entries(command)) {
      if (value?.chunks) parts.push(keyOf(TYPE.array, name), arrayOf(serializedItemsOf(value)));
      else parts.push(message.serializeBson({ [name]: value }).subarray(4, -1));
    }
    return documentOf(parts);
  }
}

/** @param {Function} command drivers before 6.3 do */
const takesCallback = (command) => command.constructor.name !== 'AsyncFunction';

/** @type {(list: any) => any[]} good for names, though not for values */
const originalItemsOf = (list) => (Array.isArray(list) ? list : (list?.documents ?? []));

/** @type {(list: any) => Uint8Array[]} the first chunk is a header */
const serializedItemsOf = (list) => list.chunks.slice(1);

/** @type {(bytes: Uint8Array) => Buffer} */
const asBuffer = (bytes) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);

/** @type {(document: Uint8Array, wanted: string) => Buffer} */
function withOnly(document, wanted) {
  for (const [name, { type, bytes }] of members(asBuffer(document)))
    if (name === wanted) return documentOf([keyOf(type, name), bytes]);
  return documentOf([]);
}

/** @type {(reply: any) => any} newer drivers keep a reply's bytes, and read them on demand */
const contentOf = (reply) => reply?.toObject?.({ promoteValues: false, promoteLongs: false }) ?? reply ?? {};

/** @param {any} reply */
const hasWriteErrors = (reply) => Boolean(reply?.has ? reply.has('writeErrors') : reply?.writeErrors);

/** @type {(reply: any, more: number) => void} adds to the reply's `n` */
function addToCount(reply, more) {
  if (!reply.bson) {
    // The number's class is the one that the script's options ask for.
    const total = Number(reply.n) + more;
    return void (reply.n = typeof reply.n === 'object' ? new reply.n.constructor(total) : total);
  }
  const { type, bytes } = member(asBuffer(reply.bson).subarray(reply.offset ?? 0), 'n');
  if (type === TYPE.long) bytes.writeBigInt64LE(bytes.readBigInt64LE() + BigInt(more));
  else bytes.writeInt32LE(bytes.readInt32LE() + more);
}

module.exports = {
  BATCH,
  Operation,
  RefusedWrite,
  addToCount,
  contentOf,
  hasWriteErrors,
  originalItemsOf,
  takesCallback,
};
