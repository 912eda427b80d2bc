'use strict';
// What the wrapper functions of `wrapper.rs` and `common_js.rs` need to act as ES modules.

const path = require('node:path');
const { pathToFileURL } = require('node:url');

/**
 * What `import` sees of a CommonJS module: its members, and itself as the default.
 * @param {any} exports
 */
const withDefault = (exports) =>
  new Proxy(Object(exports), { get: (target, key) => (key === 'default' ? exports : target[key]) });

/** @param {any} exports that `require` gave */
const asNamespace = (exports) =>
  exports?.__esModule || exports?.[Symbol.toStringTag] === 'Module' ? exports : withDefault(exports);

/**
 * A wrapper's `__module`, but for the ways to import.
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

/** @param {any} error of `require` */
const isForImportOnly = (error) => FOR_IMPORT_ONLY.includes(error?.code);

/** @typedef {{ names: string[], stars: string[] }} Facade */

/**
 * An ES module that passes on a CommonJS file, so that `import` and `require` share one instance of it.
 * @param {string} file
 * @param {Facade} facade
 * @param {string | undefined} otherwise the URL of the file as an ES module, should it need to be one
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
