'use strict';
// Teaches Node's loader the project's TypeScript files, and the imports that only an editor resolves.

const fs = require('node:fs');
const Module = /** @type {any} */ (require('node:module'));
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const vm = require('node:vm');
const { asNamespace, linkFor } = require('./linking.js');
const { makeHooks } = require('./loader-hooks.js');

/**
 * @typedef {object} Translation
 * @property {string} source
 * @property {string | null} required of an ES module: a wrapper function, for `require`
 */
/**
 * @typedef {object} Project
 * @property {Record<string, Translation>} typed by path
 * @property {Record<string, Record<string, string>>} links by importer and specifier
 */

const noNews = () => ({
  /** @type {Record<string, string>} */
  sources: {},
  /** @type {Record<string, string>} */
  formats: {},
  /** @type {Record<string, Record<string, string>>} */
  links: {},
});

class Files {
  /** @type {Map<string, Translation>} */
  #typed = new Map();
  /** @type {Map<string, Record<string, string>>} */
  #links = new Map();
  /** @type {Map<string, string>} by path, what ran in the place of the file */
  ran = new Map();
  /** What the ES module hooks have yet to learn, by URL. They may cost a thread, so they wait for an `import`. */
  news = noNews();
  /** @type {string[]} the exports of the module that stands in for `mongodb` */
  standIn = [];
  #isInstalled = false;
  /** @type {ReturnType<typeof makeHooks> | undefined} */
  #hooks;

  /** @param {Project} project */
  add({ typed, links }) {
    for (const [file, translation] of Object.entries(typed)) {
      const url = pathToFileURL(file).href;
      this.#typed.set(file, translation);
      if (translation.required) this.news.sources[url] = translation.source;
      else this.news.formats[url] = 'commonjs';
    }
    for (const [file, targets] of Object.entries(links)) {
      this.#links.set(path.resolve(file), targets);
      const urls = Object.entries(targets).map(([specifier, to]) => [specifier, pathToFileURL(to).href]);
      this.news.links[pathToFileURL(file).href] = Object.fromEntries(urls);
    }
    if (this.#typed.size + this.#links.size > 0 && !this.#isInstalled) this.#install();
  }

  /** Must come before an `import()`. */
  registerHooks() {
    if (Object.values(this.news).every((part) => Object.keys(part).length === 0)) return;
    const data = { ...this.news, standIn: this.standIn };
    if (Module.registerHooks) {
      if (!this.#hooks) Module.registerHooks((this.#hooks = makeHooks(false)));
      this.#hooks?.initialize(data);
    } else {
      const source = `export const { initialize, resolve, load } = (${makeHooks})(true);`;
      Module.register(`data:text/javascript,${encodeURIComponent(source)}`, { data });
    }
    this.news = noNews();
  }

  /**
   * @param {string} file as a stack trace names it
   * @returns {import('../calls/trace.js').Origin | undefined}
   */
  originOf(file) {
    let text = this.ran.get(file) ?? this.#typed.get(file)?.source;
    if (
      text === undefined &&
      path.isAbsolute(file) &&
      !file.includes('/node_modules/') &&
      fs.existsSync(file)
    )
      text = fs.readFileSync(file, 'utf8');
    return text === undefined ? undefined : { text, parts: [{ path: file, start: 0, code: text }] };
  }

  #install() {
    this.#isInstalled = true;
    const resolve = Module._resolveFilename;
    Module._resolveFilename = (/** @type {any[]} */ ...args) => {
      try {
        return resolve.apply(Module, args);
      } catch (error) {
        const targets = this.#links.get(path.resolve(args[1]?.filename ?? '')) ?? {};
        if (Object.hasOwn(targets, args[0])) return targets[args[0]];
        throw error;
      }
    };
    for (const extension of ['.ts', '.cts', '.mts']) {
      const usual = Module._extensions[extension] ?? Module._extensions['.js'];
      Module._extensions[extension] = (/** @type {any} */ module, /** @type {string} */ file) => {
        const { source, required } = this.#typed.get(file) ?? {};
        if (required) return this.#runWrapper(module, file, `(${required})`);
        return source === undefined ? usual(module, file) : module._compile(source, file);
      };
    }
  }

  /** @type {(module: any, file: string, code: string) => void} */
  #runWrapper(module, file, code) {
    let wrapper;
    try {
      wrapper = vm.runInThisContext(code, { filename: file });
    } catch {
      // The file is sound, so it has a top-level `await`.
      const error = new Error(`${file} awaits as it loads, so it needs \`import\` and not \`require\``);
      throw Object.assign(error, { code: 'ERR_REQUIRE_ASYNC_MODULE' });
    }
    this.ran.set(file, code);
    const load = Module.createRequire(file);
    const importNow = (/** @type {string} */ specifier) => asNamespace(load(specifier));
    const link = Object.assign(
      linkFor(file, Object.defineProperty(module.exports, '__esModule', { value: true })),
      {
        importNow,
        import: async (/** @type {string} */ specifier) => importNow(specifier),
      },
    );
    wrapper(link, module, module.exports, load, file, path.dirname(file));
  }
}

exports.Files = Files;
