'use strict';
// What the worker needs of plain Node.js, in the place of mongosh.

const { builtinModules } = require('node:module');

const OF_EVAL = ['module', 'exports', 'require', '__filename', '__dirname'];
const ALWAYS_GLOBAL = ['process', 'console', 'crypto'];

/** Takes away the globals of `--eval`, and returns a shell whose own globals no script sees. */
exports.standInShell = () => {
  // Node sets `module` once more as `--eval` returns.
  process.nextTick(() => {
    for (const name of [...OF_EVAL, ...builtinModules])
      if (!ALWAYS_GLOBAL.includes(name)) Reflect.deleteProperty(globalThis, name);
  });
  return { Error, version: () => process.versions.node };
};
