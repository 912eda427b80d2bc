'use strict';
// The line to miri: one JSON document per line, on a socket that scripts' output never touches.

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
  /** @type {((answer: { value?: unknown, error?: string }) => void)[]} miri answers in order */
  const waiting = [];
  readline.createInterface({ input: socket }).on('line', (line) => {
    const request = JSON.parse(line);
    if (request.op === 'answer') return waiting.shift()?.(request);
    if (request.op !== 'lease') return onRequest(request);
    // A paused miri cannot stop the worker, so the worker stops itself when the lease runs out.
    // After a long synchronous stretch a renewal may be waiting unread; `setImmediate` lets it in.
    clearTimeout(lease);
    if (request.ms === null) return void (lease = undefined);
    const timer = setTimeout(() => setImmediate(() => lease === timer && die()), request.ms);
    lease = timer;
  });
  // A lone surrogate would make the line invalid for miri.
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
