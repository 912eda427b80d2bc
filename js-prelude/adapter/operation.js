'use strict';
// Represents one command on its way to the server, with the connection that the driver has chosen for it.
// miri sends its own commands on that connection too. That way they reach the same primary before the
// script's command, join its transaction, and never wait for a pool that the script has exhausted.

const { Buffer } = require('node:buffer');
const { TYPE, member, members } = require('../bson/elements.js');
const { arrayOf, documentOf, keyOf } = require('../bson/writing.js');

/**
 * With these options, values keep the classes of the script's BSON library, so they can be sent back
 * unchanged.
 */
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
    /** The number of documents that the command wrote despite the error. */
    this.written = Number(reply.n);
  }
}

class Operation {
  /**
   * @param {any} connection
   * @param {Function} originalCommand the connection's own `command` method
   * @param {any[]} args
   *   that method's arguments: the namespace, the command, the options, and a callback or the reply's class
   * @param {any} client miri's client, or undefined if the script opened the connection itself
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

  /**
   * The `txnNumber` of a retryable write, which its retry shares. It is valid only after the write has been
   * sent.
   */
  get retryNumber() {
    const { session, willRetryWrite } = this.options;
    return willRetryWrite && !this.inTransaction ? String(session?.serverSession?.txnNumber) : undefined;
  }

  /**
   * Returns a copy with another database, command or options.
   * @param {Changes} changes
   */
  with({ database = this.database, command = this.command, options = this.options }) {
    const [namespace, , , last] = this.args;
    const there = database === this.database ? namespace : new namespace.constructor(database, '$cmd');
    return new Operation(this.connection, this.originalCommand, [there, command, options, last], this.client);
  }

  /**
   * Sends the command, and returns the reply in the form that the driver expects.
   * @returns {Promise<any>}
   */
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

  /**
   * Runs a command of miri's own on the same connection. Write errors are thrown as `RefusedWrite`.
   * @type {(database: string, command: object, reading?: object) => Promise<any>}
   */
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
   * Runs a query of miri's own, and yields each batch of its cursor.
   * @param {string} database
   * @param {any} command a `find` or an `aggregate`
   * @param {boolean} [raw] whether to yield the documents as BSON bytes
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
   * Returns a list of the command, such as `updates`, as the server will get it. Newer drivers serialize each
   * operation of a bulk write when it is added, and the script may have changed the original object since.
   * @param {string} field
   * @param {string} [only] the only field to decode in each item
   * @returns {any[]}
   */
  list(field, only) {
    const [list, Reply] = [this.command[field], this.args[3]];
    if (!list?.chunks || !Reply?.make) return originalItemsOf(list);
    const each = serializedItemsOf(list).map((bytes) => (only ? withOnly(bytes, only) : bytes));
    return new Reply(documentOf([keyOf(TYPE.array, field), arrayOf(each)])).toObject(TYPED)[field];
  }

  /**
   * Serializes a command into one BSON document, as the driver would. Drivers before 6.3 give no way to do
   * so.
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

/**
 * Tells whether a connection's `command` method takes a callback, as it does before driver 6.3.
 * @param {Function} command
 */
const takesCallback = (command) => command.constructor.name !== 'AsyncFunction';

/**
 * Returns the original objects of a command's list. The script may have changed their values since they were
 * serialized, so rely only on their field names.
 * @type {(list: any) => any[]}
 */
const originalItemsOf = (list) => (Array.isArray(list) ? list : (list?.documents ?? []));

/**
 * Returns the BSON of each item in a driver's `DocumentSequence`, whose first chunk is a header.
 * @type {(list: any) => Uint8Array[]}
 */
const serializedItemsOf = (list) => list.chunks.slice(1);

/** @type {(bytes: Uint8Array) => Buffer} */
const asBuffer = (bytes) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);

/**
 * Returns a document that has only the field `wanted`.
 * @type {(document: Uint8Array, wanted: string) => Buffer}
 */
function withOnly(document, wanted) {
  for (const [name, { type, bytes }] of members(asBuffer(document)))
    if (name === wanted) return documentOf([keyOf(type, name), bytes]);
  return documentOf([]);
}

/**
 * Returns a reply as a plain object. Newer drivers keep its bytes, and decode them on demand.
 * @type {(reply: any) => any}
 */
const contentOf = (reply) => reply?.toObject?.({ promoteValues: false, promoteLongs: false }) ?? reply ?? {};

/** @param {any} reply */
const hasWriteErrors = (reply) => Boolean(reply?.has ? reply.has('writeErrors') : reply?.writeErrors);

/**
 * Adds to a count of a reply, in place.
 * @type {(reply: any, more: number, field?: string) => void}
 */
function addToCount(reply, more, field = 'n') {
  if (!reply.bson) {
    // The count keeps its class, since the script's options may have asked for `Int32` or `Long`.
    const total = Number(reply[field]) + more;
    return void (reply[field] =
      typeof reply[field] === 'object' ? new reply[field].constructor(total) : total);
  }
  const { type, bytes } = member(asBuffer(reply.bson).subarray(reply.offset ?? 0), field);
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
