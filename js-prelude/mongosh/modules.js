'use strict';
// Links a script with its local imports. Each step gets fresh instances, so scripts share nothing.

const { createRequire } = require('node:module');
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const { isPending, markForImplicitAwait } = require('../calls/activity.js');

/** @typedef {{ path: string, unit: string, imports: Record<string, number> }} File */
/** @typedef {{ style: 'shell', isPlain: boolean, files: File[] }} ShellProgram */
/** @typedef {{ exports: any, hasOwnDefault: boolean }} Instance */

/**
 * What `import` sees of a CommonJS module: its members, and itself as the default.
 * @param {any} exports
 */
const asNamespace = (exports) =>
  new Proxy(Object(exports), { get: (target, key) => (key === 'default' ? exports : target[key]) });

/**
 * Imports a package or a built-in as `file` itself would.
 * @param {string} file
 * @param {string} specifier
 */
async function importFrom(file, specifier) {
  try {
    const exports = createRequire(file)(specifier);
    const isModule = exports?.__esModule || exports?.[Symbol.toStringTag] === 'Module';
    return isModule ? exports : asNamespace(exports);
  } catch (error) {
    const forImportOnly = ['ERR_REQUIRE_ESM', 'ERR_REQUIRE_ASYNC_MODULE', 'ERR_PACKAGE_PATH_NOT_EXPORTED'];
    if (!forImportOnly.includes(/** @type {any} */ (error)?.code)) throw error;
    const importer = new /** @type {any} */ (require('node:module'))(file);
    importer._compile('exports.load = (specifier) => import(specifier)', file);
    return importer.exports.load(specifier);
  }
}

/**
 * Runs the script's top level and returns its exports.
 * @param {ShellProgram} program
 * @param {import('./units.js').Units} units
 * @param {Map<string, object>} builtIns what stands in for some of Node's own modules
 */
exports.instantiate = async (program, units, builtIns) => {
  const builtIn = (/** @type {string} */ specifier) => builtIns.get(specifier.replace(/^node:/, ''));
  /** @type {Map<number, Instance>} */
  const instances = new Map();

  /** @type {(position: number) => Promise<Instance>} */
  const load = async (position) => {
    const known = instances.get(position);
    if (known) return known;
    const file = program.files[position];
    const local = (/** @type {string} */ specifier) =>
      Object.hasOwn(file.imports, specifier) ? file.imports[specifier] : undefined;

    const module = {
      exports: /** @type {any} */ ({}),
      hasOwnDefault: false,
      isPending,
      get meta() {
        return { url: pathToFileURL(file.path).href, filename: file.path, dirname: path.dirname(file.path) };
      },
      /** @type {(source: string) => Promise<void>} */
      runGlobally: (source) =>
        units.runGlobally(source, {
          require: scriptRequire,
          __filename: file.path,
          __dirname: path.dirname(file.path),
        }),
      /** @type {(name: string, get: () => unknown) => void} */
      bind: (name, get) => void Object.defineProperty(module.exports, name, { get, enumerable: true }),
      /** @type {(specifier: string) => Promise<any>} */
      async import(specifier) {
        const target = local(specifier);
        if (builtIn(specifier)) return asNamespace(builtIn(specifier));
        if (target === undefined) return importFrom(file.path, specifier);
        const { exports, hasOwnDefault } = await load(target);
        return hasOwnDefault ? exports : asNamespace(exports);
      },
      /** @type {(specifier: string) => Promise<void>} */
      async exportAll(specifier) {
        const source = await module.import(specifier);
        for (const name of Object.keys(source)) {
          if (name !== 'default' && !(name in module.exports)) module.bind(name, () => source[name]);
        }
      },
    };
    // A helper may query the database as it loads, so `require` relies on the implicit await.
    const scriptRequire = (/** @type {string} */ specifier) => {
      const target = local(specifier);
      if (target === undefined) return builtIn(specifier) ?? createRequire(file.path)(specifier);
      return (
        instances.get(target)?.exports ?? markForImplicitAwait(load(target).then(({ exports }) => exports))
      );
    };
    scriptRequire.resolve = (/** @type {string} */ specifier) => createRequire(file.path).resolve(specifier);

    instances.set(position, module);
    await units.get(file.unit)(
      module,
      module,
      module.exports,
      scriptRequire,
      file.path,
      path.dirname(file.path),
    );
    return module;
  };
  return (await load(0)).exports;
};
