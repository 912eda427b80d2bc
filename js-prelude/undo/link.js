'use strict';
// Sends miri's own commands on the very connection that a script's write is about to use. They reach the
// same primary first, join the write's transaction, and never wait for a pool that the script has exhausted.

const { TYPE } = require('../bson/elements.js');
const { arrayOf, enclose, keyOf } = require('../bson/writing.js');

/** Values stay in the classes of the script's own BSON library, and so can be sent back as they are. */
const TYPED = { promoteValues: false, promoteLongs: false, bsonRegExp: true };
const BATCH = 1000;

class Link {
  /**
   * @param {any} connection
   * @param {Function} send the driver's own `command`
   * @param {any[]} args of the script's call: its namespace, command and options
   */
  constructor(connection, send, [namespace, , options]) {
    this.connection = connection;
    this.send = send;
    this.namespace = namespace;
    const { session, ignoreUndefined, serializeFunctions } = options ?? {};
    this.inTransaction = Boolean(session?.inTransaction());
    this.options = { ignoreUndefined, serializeFunctions, session: this.inTransaction ? session : undefined };
  }

  /**
   * The script's own call, or one like it. Drivers before 6.3 take a callback.
   * @param {any[]} args
   * @returns {Promise<any>}
   */
  call(args) {
    const { connection, send } = this;
    if (isAsync(send)) return send.apply(connection, args);
    return new Promise((resolve, reject) => {
      /** @type {(error: unknown, reply: unknown) => void} */
      const settle = (error, reply) => (error ? reject(error) : resolve(reply));
      send.call(connection, ...args.slice(0, 3), settle);
    });
  }

  /**
   * A command as the driver will send it, as one BSON document. Drivers before 6.3 do not tell.
   * @param {any} command
   * @returns {Buffer | undefined}
   */
  bytesOf(command) {
    const message = this.connection.prepareCommand?.('admin', {}, { ...this.options, session: undefined });
    if (!message?.serializeBson) return undefined;
    const parts = [];
    for (const [name, value] of Object.entries(command)) {
      // A bulk write has serialized each operation when it was added, and the live object may have changed since.
      if (value?.chunks) parts.push(keyOf(TYPE.array, name), arrayOf(value.chunks.slice(1)));
      else parts.push(message.serializeBson({ [name]: value }).subarray(4, -1));
    }
    return enclose(parts);
  }

  /** @type {(database: string, command: object, reading?: object) => Promise<any>} */
  async run(database, command, reading = {}) {
    const namespace = new this.namespace.constructor(database, '$cmd');
    const reply = await this.call([namespace, command, { ...this.options, ...TYPED, ...reading }]);
    const failure = reply.writeErrors?.[0] ?? reply.writeConcernError;
    if (!failure) return reply;
    throw Object.assign(unkeepable(failure.errmsg), { code: Number(failure.code) });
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
}

/** @param {Function} send */
const isAsync = (send) => send.constructor.name === 'AsyncFunction';

/** @param {string} why */
const unkeepable = (why) =>
  new Error(`cannot keep images for undo, so the write was not sent: ${why}; --no-undo keeps none`);

module.exports = { BATCH, Link, isAsync, unkeepable };
