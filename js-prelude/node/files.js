'use strict';
// Teaches Node's loader to load the project's TypeScript files, and to resolve imports such as tsconfig path
// aliases.

const fs = require('node:fs');
const Module = /** @type {any} */ (require('node:module'));
const path = require('node:path');
const { fileURLToPath, pathToFileURL } = require('node:url');
const vm = require('node:vm');
const { compileWithProjectTypeScript } = require('./compiler.js');
const { asNamespace, facadeSource, isForImportOnly, linkFor } = require('./linking.js');
const { makeHooks } = require('./loader-hooks.js');

/**
 * @typedef {object} Translation
 * @property {string} source
 * @property {boolean} isEsm
 * @property {string | null} required
 *   a wrapper function with which `require` can run a file that has `import` or `export`
 * @property {import('./linking.js').Facade | null} facade the file's exports, if the project runs it as CommonJS
 */
/**
 * @typedef {object} Project
 * @property {Record<string, Translation>} typed the translated TypeScript files, by path
 * @property {Record<string, Record<string, string>>} links
 *   the files that imports resolve to, by importer and specifier
 */

const emptyHookData = () => ({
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
  /**
   * The text that ran in place of each file, by path.
   * @type {Map<string, string>}
   */
  ran = new Map();
  /**
   * The data that the ES module hooks have not received yet. Hooks may cost a thread, so they are registered
   * only for an `import`.
   */
  pendingHookData = emptyHookData();
  /**
   * The export names of the module that stands in for `mongodb`.
   * @type {string[]}
   */
  standIn = [];
  #isInstalled = false;
  /** @type {ReturnType<typeof makeHooks> | undefined} */
  #hooks;

  /** @param {Project} project */
  add({ typed, links }) {
    for (const [file, translation] of Object.entries(typed)) {
      const url = pathToFileURL(file).href;
      this.#typed.set(file, translation);
      const { source, isEsm, facade } = translation;
      if (facade)
        this.pendingHookData.sources[url] = facadeSource(file, facade, isEsm ? `${url}?esm` : undefined);
      if (isEsm) this.pendingHookData.sources[facade ? `${url}?esm` : url] = source;
      else if (!facade) this.pendingHookData.formats[url] = 'commonjs';
    }
    for (const [file, targets] of Object.entries(links)) {
      this.#links.set(path.resolve(file), targets);
      const urls = Object.entries(targets).map(([specifier, to]) => [specifier, pathToFileURL(to).href]);
      this.pendingHookData.links[pathToFileURL(file).href] = Object.fromEntries(urls);
    }
    if (this.#typed.size + this.#links.size > 0) this.install();
  }

  /** Passes the pending data to the ES module hooks. Call it before each `import()`. */
  registerHooks() {
    if (Object.values(this.pendingHookData).every((part) => Object.keys(part).length === 0)) return;
    const data = { ...this.pendingHookData, standIn: this.standIn };
    if (Module.registerHooks) {
      if (!this.#hooks) Module.registerHooks((this.#hooks = makeHooks(false)));
      this.#hooks?.initialize(data);
    } else {
      const source = `export const { initialize, resolve, load } = (${makeHooks})(true);`;
      Module.register(`data:text/javascript,${encodeURIComponent(source)}`, { data });
    }
    this.pendingHookData = emptyHookData();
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

  install() {
    if (this.#isInstalled) return;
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
    const asJavaScript = Module._extensions['.js'];
    for (const extension of ['.js', '.ts', '.cts', '.mts']) {
      const usual = Module._extensions[extension] ?? asJavaScript;
      Module._extensions[extension] = (/** @type {any} */ module, /** @type {string} */ file) => {
        const known = this.#typed.get(file);
        if (known?.required) return this.runWrapper(module, file, known.required);
        const source =
          known?.source ?? (extension === '.js' ? undefined : compileWithProjectTypeScript(file));
        return source === undefined ? usual(module, file) : module._compile(source, file);
      };
    }
  }

  /**
   * Runs a file that has `import` or `export` as CommonJS, through its wrapper function.
   * @type {(module: any, file: string, wrapper: string) => void}
   */
  runWrapper(module, file, wrapper) {
    const code = `(${wrapper})`;
    this.ran.set(file, code);
    const load = Module.createRequire(file);
    const importNow = (/** @type {string} */ specifier) => asNamespace(load(specifier));
    const exports = Object.defineProperty(module.exports, '__esModule', { value: true });
    const link = Object.assign(linkFor(file, exports), {
      importNow,
      /**
       * Defines an export that behaves as in CommonJS: it can be assigned, and is undefined until it is
       * initialised.
       * @type {(name: string, get: () => unknown) => void}
       */
      bind(name, get) {
        const early = () => {
          try {
            return get();
          } catch {
            return undefined;
          }
        };
        const set = (/** @type {unknown} */ value) => void (get = () => value);
        Object.defineProperty(exports, name, { get: early, set, enumerable: true });
      },
      import: async (/** @type {string} */ specifier) => {
        try {
          return importNow(specifier.startsWith('file:') ? fileURLToPath(specifier) : specifier);
        } catch (error) {
          if (!isForImportOnly(error)) throw error;
          return this.importFrom(file, specifier);
        }
      },
      refuseAwait() {
        const error = new Error(`${file} awaits as it loads, so it needs \`import\` and not \`require\``);
        throw Object.assign(error, { code: 'ERR_REQUIRE_ASYNC_MODULE' });
      },
    });
    try {
      vm.runInThisContext(code, { filename: file }).call(
        exports,
        link,
        module,
        exports,
        load,
        file,
        path.dirname(file),
      );
    } catch (error) {
      // The file may still run as an ES module, and then its own text is what ran.
      if (isForImportOnly(error) && this.#typed.get(file)?.isEsm) this.ran.delete(file);
      throw error;
    }
  }

  /**
   * Calls Node's own `import()` as `file` would.
   * @type {(file: string, specifier: string) => Promise<any>}
   */
  importFrom(file, specifier) {
    this.registerHooks();
    const importer = new Module(file);
    importer._compile('exports.load = (specifier) => import(specifier)', file);
    return importer.exports.load(specifier);
  }
}

exports.Files = Files;
