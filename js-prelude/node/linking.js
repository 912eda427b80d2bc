'use strict';
// What the wrapper functions of `wrapper.rs` need to act as ES modules.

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

module.exports = { asNamespace, linkFor, withDefault };
