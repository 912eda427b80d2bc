'use strict';
// Loads the prelude's other files from memory, so that nothing is written to disk and nothing passes through
// mongosh's rewriter or its log.

/**
 * Calls the `main` export of the file `entry`.
 * @param {any} shell mongosh's global object
 * @param {NodeJS.Require} nodeRequire
 * @param {Record<string, string>} files the source of each file, by its path in the prelude
 * @param {string} entry
 * @param {unknown} [argument]
 */
exports.boot = (shell, nodeRequire, files, entry, argument) => {
  const Module = nodeRequire('node:module');
  const { dirname, join } = nodeRequire('node:path');
  /** @type {Map<string, any>} */
  const loaded = new Map();
  /** @type {(name: string) => any} */
  const load = (name) => {
    if (name.endsWith('.json')) return JSON.parse(files[name]);
    if (!loaded.has(name)) {
      const module = new Module(name);
      module.require = (/** @type {string} */ wanted) =>
        wanted.startsWith('.') ? load(join(dirname(name), wanted)) : nodeRequire(wanted);
      loaded.set(name, module);
      module._compile(files[name], `/miri-prelude/${name}`);
    }
    return loaded.get(name).exports;
  };
  return load(entry).main(shell, argument);
};
