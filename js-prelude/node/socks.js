'use strict';
// Implements the one call that the MongoDB driver makes to the `socks` package, for the SSH tunnel's SOCKS
// forward. The driver lists that package as optional, so most projects do not have it.

const { once } = require('node:events');

const GREETING_WITHOUT_LOGIN = [5, 1, 0];
const CONNECT_BY_NAME = [5, 1, 0, 3];
/** ssh answers with an IPv4 address and a port. */
const REPLY_BYTES = 10;

/**
 * Sends one message, and fails unless the answer's status is 0.
 * @param {import('node:net').Socket} socket
 * @param {number[]} message
 * @param {number} length of the answer
 */
async function exchange(socket, message, length) {
  socket.write(Buffer.from(message));
  for (;;) {
    const answer = socket.read(length);
    if (answer?.length === length && answer[1] === 0) return;
    if (answer || socket.readableEnded || socket.destroyed)
      throw new Error('the SOCKS forward refused the connection');
    const done = new AbortController();
    await Promise.race(
      ['readable', 'close'].map((event) => once(socket, event, { signal: done.signal })),
    ).finally(() => done.abort());
  }
}

exports.SocksClient = {
  /** @param {{ existing_socket: import('node:net').Socket, destination: { host: string, port: number } }} options */
  async createConnection({ existing_socket: socket, destination: { host, port } }) {
    const name = Buffer.from(host);
    await exchange(socket, GREETING_WITHOUT_LOGIN, 2);
    await exchange(socket, [...CONNECT_BY_NAME, name.length, ...name, port >> 8, port & 0xff], REPLY_BYTES);
    return { socket };
  },
};
