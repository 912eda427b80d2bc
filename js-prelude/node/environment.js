'use strict';
// Records which environment variables and `.env` files another tool's config reads, so that `.mirirc` can use
// the same.

const fs = require('node:fs');
const Module = /** @type {any} */ (require('node:module'));
const path = require('node:path');
const { fileURLToPath } = require('node:url');

/** Returns the file of the code that called this function's caller. */
function callingFile() {
  const frame = String(new Error().stack).split('\n')[3] ?? '';
  const file = /(file:\/\/\/.+|\/.+):\d+:\d+\)?$/.exec(frame)?.[1] ?? '';
  return file.startsWith('file:') ? fileURLToPath(file) : file;
}

/**
 * A probe gives some variables other values for one load of the config, to see which settings follow them.
 * @typedef {Record<string, string | null>} Probe
 */

const { env } = process;
/** @type {Record<'names' | 'readers' | 'envFiles', Set<string>>} */
const { names, readers, envFiles } = { names: new Set(), readers: new Set(), envFiles: new Set() };
/** @type {Probe} */
let probe = {};
/**
 * The environment as the first load of the config left it, before any probe.
 * @type {NodeJS.ProcessEnv | undefined}
 */
let loaded;
let expands = false;

function watch() {
  const { readFileSync } = fs;
  process.env = new Proxy(env, {
    get(_, name) {
      if (typeof name !== 'string') return Reflect.get(env, name);
      const file = callingFile();
      expands ||= /\/dotenv-expand\/|\/dotenvx\//.test(file);
      names.add(name);
      readers.add(file);
      return Object.hasOwn(probe, name) ? (probe[name] ?? undefined) : env[name];
    },
    set: (_, name, value) => Reflect.set(env, name, value),
  });
  /** @type {any} */ (fs).readFileSync = (/** @type {any} */ file, /** @type {any} */ options) => {
    if (/\/node_modules\/.*dotenv/.test(callingFile()))
      envFiles.add(path.relative('', file instanceof URL ? fileURLToPath(file) : String(file)));
    return readFileSync(file, options);
  };
}

/**
 * Starts watching, which never stops, and returns a function that reports what has been read since this call.
 */
exports.watchEnvironment = () => {
  if (process.env === env) watch();
  names.clear();
  envFiles.clear();
  return () => {
    loaded ??= { ...env };
    return {
      variables: Object.fromEntries([...names].map((name) => [name, loaded?.[name] ?? null])),
      readers: [...readers].filter((file) => !file.includes('/node_modules/')),
      envFiles: [...envFiles],
      expands: expands || Object.keys(Module._cache).some((file) => file.includes('/dotenv-expand/')),
    };
  };
};

/**
 * Makes the project's own files load again with these variables, and silences their output.
 * @param {Probe} variables
 */
exports.beginProbe = (variables) => {
  probe = variables;
  for (const name of Object.keys(env)) delete env[name];
  Object.assign(env, loaded);
  for (const file of Object.keys(Module._cache))
    if (!file.includes('/node_modules/')) delete Module._cache[file];
  for (const stream of [process.stdout, process.stderr]) stream.write = () => true;
};
