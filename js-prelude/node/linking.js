'use strict';
// Provides what the wrapper functions from `wrapper.rs` and `common_js.rs` need to behave like ES modules.

const path = require('node:path');
const { pathToFileURL } = require('node:url');

/**
 * Returns what `import` sees of a CommonJS module: its members, and the module itself as the default.
 * @param {any} exports
 */
const withDefault = (exports) =>
  new Proxy(Object(exports), { get: (target, key) => (key === 'default' ? exports : target[key]) });

/**
 * Converts the result of `require` into what `import` would give.
 * @param {any} exports
 */
const asNamespace = (exports) =>
  exports?.__esModule || exports?.[Symbol.toStringTag] === 'Module' ? exports : withDefault(exports);

/**
 * Returns a wrapper's `__module` argument. The caller adds the functions for importing.
 * @param {string} file
 * @param {any} exports
 */
function linkFor(file, exports) {
  const link = {
    exports,
    hasOwnDefault: false,
    get meta() {
      return { url: pathToFileURL(file).href, filename: file, dirname: path.dirname(file) };
    },
    /** @type {(name: string, get: () => unknown) => void} */
    bind: (name, get) => void Object.defineProperty(link.exports, name, { get, enumerable: true }),
    /** @param {any} source */
    exportAll(source) {
      for (const name of Object.keys(source)) {
        if (name !== 'default' && !(name in link.exports)) link.bind(name, () => source[name]);
      }
    },
  };
  return link;
}

const FOR_IMPORT_ONLY = ['ERR_REQUIRE_ESM', 'ERR_REQUIRE_ASYNC_MODULE', 'ERR_PACKAGE_PATH_NOT_EXPORTED'];

/**
 * Tells whether `require` failed because the module can only be loaded with `import`.
 * @param {any} error
 */
const isForImportOnly = (error) => FOR_IMPORT_ONLY.includes(error?.code);

/** @typedef {{ names: string[], stars: string[] }} Facade */

/**
 * Returns the source of an ES module that re-exports a CommonJS file, so that `import` and `require` share
 * one instance.
 * @param {string} file
 * @param {Facade} facade
 * @param {string | undefined} otherwise the URL to import if the file turns out to run only as an ES module
 */
function facadeSource(file, { names, stars }, otherwise) {
  const quote = JSON.stringify;
  return `import { createRequire } from 'node:module';
    let all, isModule;
    try {
      all = createRequire(import.meta.url)(${quote(file)});
    } catch (error) {
      if (!${quote(otherwise ? FOR_IMPORT_ONLY : [])}.includes(error?.code)) throw error;
      all = isModule = await import(${quote(otherwise ?? '')});
    }
    export default isModule || all?.__esModule ? all.default : all;
    ${names.map((name, at) => `const e${at} = all[${quote(name)}]; export { e${at} as ${quote(name)} };`).join('')}
    ${stars.map((from) => `export * from ${quote(from)};`).join('')}`;
}

module.exports = { asNamespace, facadeSource, isForImportOnly, linkFor, withDefault };
