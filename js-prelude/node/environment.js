'use strict';
// Notes where another tool's config takes its values from, so that `.mirirc` can do the same.

const fs = require('node:fs');
const path = require('node:path');
const { fileURLToPath } = require('node:url');

/** The file of the code that called this function's caller. */
function callingFile() {
  const frame = String(new Error().stack).split('\n')[3] ?? '';
  const file = /(file:\/\/\/.+|\/.+):\d+:\d+\)?$/.exec(frame)?.[1] ?? '';
  return file.startsWith('file:') ? fileURLToPath(file) : file;
}

/** Starts watching for good, and returns a function that reports what has been read. */
exports.watchEnvironment = () => {
  const [{ env }, { readFileSync }] = [process, fs];
  /** @type {Record<'names' | 'readers' | 'envFiles', Set<string>>} */
  const { names, readers, envFiles } = { names: new Set(), readers: new Set(), envFiles: new Set() };
  process.env = new Proxy(env, {
    get(_, name) {
      if (typeof name === 'string') names.add(name);
      readers.add(callingFile());
      return Reflect.get(env, name);
    },
    set: (_, name, value) => Reflect.set(env, name, value),
  });
  /** @type {any} */ (fs).readFileSync = (/** @type {any} */ file, /** @type {any} */ options) => {
    if (callingFile().includes('/dotenv'))
      envFiles.add(path.relative('', file instanceof URL ? fileURLToPath(file) : String(file)));
    return readFileSync(file, options);
  };
  return () => ({
    variables: Object.fromEntries([...names].map((name) => [name, env[name] ?? null])),
    readers: [...readers].filter((file) => !file.includes('/node_modules/')),
    envFiles: [...envFiles],
  });
};
