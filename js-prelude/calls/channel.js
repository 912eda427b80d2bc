'use strict';
// Exchanges messages with miri as lines of JSON, on a socket that is separate from the scripts' output.

const net = require('node:net');
const readline = require('node:readline');

const CHANNEL_FD = 3;

/** Ends this process and whatever its scripts started, with no chance for more writes. */
function die() {
  process.kill(0, 'SIGKILL');
}

/**
 * @param {(request: any) => void} onRequest
 * @returns {{ send: (message: object) => void, ask: (question: object) => Promise<any> }}
 */
exports.open = (onRequest) => {
  const socket = new net.Socket({ fd: CHANNEL_FD, readable: true, writable: true });
  socket.on('close', die).on('error', die);
  /** @type {NodeJS.Timeout | undefined} */
  let lease;
  /**
   * The questions that await an answer. miri answers them in order.
   * @type {((answer: { value?: unknown, error?: string }) => void)[]}
   */
  const waiting = [];
  readline.createInterface({ input: socket }).on('line', (line) => {
    const request = JSON.parse(line);
    if (request.op === 'answer') return waiting.shift()?.(request);
    if (request.op !== 'lease') return onRequest(request);
    // A suspended miri cannot stop the worker, so the worker stops itself when its lease on the lock runs
    // out. After long synchronous work a renewal may be waiting unread; `setImmediate` lets it be read first.
    clearTimeout(lease);
    if (request.ms === null) return void (lease = undefined);
    const timer = setTimeout(() => setImmediate(() => lease === timer && die()), request.ms);
    lease = timer;
  });
  // miri's JSON parser rejects lone surrogates, so they are replaced.
  const wellFormed = (/** @type {string} */ _, /** @type {unknown} */ value) =>
    typeof value === 'string' ? Buffer.from(value).toString() : value;
  const send = (/** @type {object} */ message) =>
    void socket.write(`${JSON.stringify(message, wellFormed)}\n`);
  const ask = (/** @type {object} */ question) =>
    new Promise((resolve, reject) => {
      waiting.push(({ value, error }) => (error ? reject(new Error(error)) : resolve(value)));
      send({ ask: question });
    });
  return { send, ask };
};
