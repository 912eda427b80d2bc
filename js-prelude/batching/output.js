'use strict';
// Holds back what a script prints after a write that has not been confirmed. If that write fails, the script
// would never have printed it.

/** @typedef {() => void} Printing */

/**
 * Passes each write to stdout or stderr to `hold`, which calls it then, later or never.
 * @param {(printing: Printing) => void} hold
 * @returns {() => void} a function that ends this
 */
exports.divertOutput = (hold) => {
  const streams = /** @type {any[]} */ ([process.stdout, process.stderr]);
  const originals = streams.map((stream) => stream.write);
  streams.forEach((stream, position) => {
    stream.write = (/** @type {any} */ chunk, /** @type {unknown[]} */ ...rest) => {
      const done = typeof rest.at(-1) === 'function' ? /** @type {Function} */ (rest.pop()) : undefined;
      const copy = typeof chunk === 'string' ? chunk : Uint8Array.from(chunk);
      hold(() => originals[position].call(stream, copy, ...rest));
      if (done) process.nextTick(done);
      return true;
    };
  });
  return () => streams.forEach((stream, position) => (stream.write = originals[position]));
};
