'use strict';
// Defines Node's ES module hooks. They serve stored and TypeScript sources, resolve imports such as tsconfig
// path aliases, and supply `mongodb` to projects that have no copy of their own.

/**
 * @typedef {object} HookData what the hooks know of the project's files, by URL
 * @property {Record<string, string>} sources
 * @property {Record<string, string>} formats
 * @property {Record<string, Record<string, string>>} links
 * @property {string[]} standIn
 */

/**
 * Makes the hooks. Older versions of Node run them on a separate thread, where `next` returns a promise. This
 * function is sent there as text, so it must use nothing from outside its body.
 * @param {boolean} isAsync
 */
exports.makeHooks = function (isAsync) {
  const STAND_IN_URL = 'miri:mongodb';
  /** @type {HookData} */
  const known = { sources: {}, formats: {}, links: {}, standIn: [] };
  // The synchronous hooks also see `require`, but `files.js` handles that.
  const isRequire = (/** @type {any} */ context) => [...(context.conditions ?? [])].includes('require');
  // Each probe of a config loads the project's files afresh, by adding its number to their URLs.
  const plain = (/** @type {string} */ url) => url.replace(/#probe\d+$/, '');
  return {
    /** @param {HookData} data */
    initialize(data) {
      Object.assign(known.sources, data.sources);
      Object.assign(known.formats, data.formats);
      Object.assign(known.links, data.links);
      known.standIn = data.standIn;
    },

    /** @type {(specifier: string, context: any, next: Function) => any} */
    resolve(specifier, context, next) {
      if (!isAsync && isRequire(context)) return next(specifier, context);
      if (Object.hasOwn(known.sources, plain(specifier))) return { url: specifier, shortCircuit: true };
      const links = known.links[context.parentURL?.split(/[?#]/)[0] ?? ''] ?? {};
      const probe = /#probe\d+$/.exec(context.parentURL ?? '')?.[0];
      const finish = (/** @type {any} */ found) => {
        if (!found.url.startsWith('file:')) return found;
        // TypeScript lets a file import JSON without the attribute that Node requires.
        const typed = found.url.endsWith('.json') ? { importAttributes: { type: 'json' } } : {};
        const isOwn = probe && !found.url.includes('/node_modules/');
        return { ...found, ...typed, url: isOwn ? plain(found.url) + probe : found.url };
      };
      const otherwise = (/** @type {unknown} */ error) => {
        if (Object.hasOwn(links, specifier)) return { url: links[specifier], shortCircuit: true };
        if (specifier === 'mongodb') return { url: STAND_IN_URL, shortCircuit: true };
        throw error;
      };
      try {
        if (isAsync) return next(specifier, context).catch(otherwise).then(finish);
        return finish(next(specifier, context));
      } catch (error) {
        return finish(otherwise(error));
      }
    },

    /** @type {(url: string, context: any, next: Function) => any} */
    load(url, context, next) {
      if (!isAsync && isRequire(context)) return next(url, context);
      if (url === STAND_IN_URL) {
        const source = `const all = globalThis[Symbol.for('miri.mongodb')];
          export default all; export const { ${known.standIn.join(', ')} } = all;`;
        return { format: 'module', source, shortCircuit: true };
      }
      const [source, format] = [known.sources[plain(url)], known.formats[plain(url)]];
      if (source !== undefined) return { format: 'module', source, shortCircuit: true };
      // A `.js` file with `export` is a module, whatever package.json says.
      return next(url, format ? { ...context, format } : context);
    },
  };
};
