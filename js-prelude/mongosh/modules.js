'use strict';
// Links a shell-style script with its local imports. Each step gets fresh module instances, so scripts share
// nothing.

const Module = /** @type {any} */ (require('node:module'));
const path = require('node:path');
const { isPending, markForImplicitAwait } = require('../calls/activity.js');
const { asNamespace, isForImportOnly, linkFor, withDefault } = require('../node/linking.js');

/** @typedef {{ path: string, unit: string, imports: Record<string, number> }} File */
/** @typedef {{ style: 'shell', isPlain: boolean, files: File[] }} ShellProgram */
/** @typedef {{ exports: any, hasOwnDefault: boolean }} Instance */

class Modules {
  /**
   * @param {import('./units.js').Units} units
   * @param {import('../node/files.js').Files} files
   * @param {import('./snapshot.js').ShellSnapshot} snapshot
   * @param {Map<string, object>} builtIns replacements for some of Node's built-in modules
   */
  constructor(units, files, snapshot, builtIns) {
    this.units = units;
    this.files = files;
    this.snapshot = snapshot;
    this.builtIns = builtIns;
  }

  /**
   * Requires a package or a built-in as `file` itself would.
   * @param {string} file
   * @param {string} specifier
   */
  #require(file, specifier) {
    if (Module.isBuiltin(specifier))
      return this.builtIns.get(specifier.replace(/^node:/, '')) ?? require(specifier);
    const endPreserving = this.snapshot.preserveEnvironment();
    try {
      return Module.createRequire(file)(specifier);
    } finally {
      endPreserving();
    }
  }

  /** @type {(file: string, specifier: string) => Promise<any>} */
  async #import(file, specifier) {
    try {
      return asNamespace(this.#require(file, specifier));
    } catch (error) {
      if (!isForImportOnly(error)) throw error;
      const endPreserving = this.snapshot.preserveEnvironment();
      return this.files.importFrom(file, specifier).finally(endPreserving);
    }
  }

  /**
   * Runs the script's top level and returns its exports.
   * @param {ShellProgram} program
   */
  async instantiate(program) {
    /** @type {Map<number, Instance>} */
    const instances = new Map();

    /** @type {(position: number) => Promise<Instance>} */
    const load = async (position) => {
      const known = instances.get(position);
      if (known) return known;
      const { path: file, imports, unit } = program.files[position];
      const folder = path.dirname(file);
      const local = (/** @type {string} */ specifier) =>
        Object.hasOwn(imports, specifier) ? imports[specifier] : undefined;

      // A helper may query the database as it loads, so `require` relies on the implicit await.
      const scriptRequire = (/** @type {string} */ specifier) => {
        const target = local(specifier);
        if (target === undefined) return this.#require(file, specifier);
        return (
          instances.get(target)?.exports ?? markForImplicitAwait(load(target).then(({ exports }) => exports))
        );
      };
      scriptRequire.resolve = (/** @type {string} */ specifier) =>
        Module.createRequire(file).resolve(specifier);

      const module = Object.assign(linkFor(file, {}), {
        isPending,
        runGlobally: (/** @type {string} */ source) =>
          this.units.runGlobally(source, { require: scriptRequire, __filename: file, __dirname: folder }),
        import: async (/** @type {string} */ specifier) => {
          const target = local(specifier);
          if (target === undefined) return this.#import(file, specifier);
          const { exports, hasOwnDefault } = await load(target);
          return hasOwnDefault ? exports : withDefault(exports);
        },
      });
      instances.set(position, module);
      await this.units.get(unit)(module, module, module.exports, scriptRequire, file, folder);
      return module;
    };
    return (await load(0)).exports;
  }
}

exports.Modules = Modules;
