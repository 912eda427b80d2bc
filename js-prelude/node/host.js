'use strict';
// Lets the worker run under plain Node.js instead of mongosh.

const { builtinModules } = require('node:module');

const OF_EVAL = ['module', 'exports', 'require', '__filename', '__dirname'];
const ALWAYS_GLOBAL = ['process', 'console', 'crypto'];

/**
 * Removes the globals that `node --eval` defines, and returns a stand-in for the shell that no script can
 * see.
 */
exports.standInShell = () => {
  // Node sets `module` once more as `--eval` returns.
  process.nextTick(() => {
    for (const name of [...OF_EVAL, ...builtinModules])
      if (!ALWAYS_GLOBAL.includes(name)) Reflect.deleteProperty(globalThis, name);
  });
  return { Error, version: () => process.versions.node };
};
