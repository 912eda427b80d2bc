'use strict';
// Compiles units into functions. A unit is the source of one file, which miri has wrapped in a function.
// mongosh's rewriter has a high fixed cost, so it gets whole batches. The cache records which batch each unit
// is in, so only new units are rewritten.

const vm = require('node:vm');
const cache = require('./cache.js');
const { Evaluator } = require('./evaluator.js');

/** @typedef {{ id: string, code: string, rewrite: boolean }} Unit */

class Units {
  /** @type {Map<string, { run: Function, script: string } | { error: Error }>} */
  #compiled = new Map();
  /**
   * The file of each script that ran in the global scope.
   * @type {Map<string, string>}
   */
  #files = new Map();
  /**
   * The batches that were loaded from the cache, by their keys.
   * @type {Map<string, { functions: Function[], script: string }>}
   */
  #cachedBatches = new Map();
  /**
   * The rewriter's global helpers, which compiled units need and the shell's snapshot must therefore include.
   * @type {string[]}
   */
  helpers = [];

  /** @param {any} shell */
  constructor(shell) {
    this.shell = shell;
    this.evaluator = new Evaluator(shell);
  }

  /** @param {Unit[]} units */
  async compile(units) {
    for (const rewrite of [true, false]) {
      const batch = units.filter((unit) => unit.rewrite === rewrite && !(rewrite && this.#loadCached(unit)));
      if (batch.length > 0) await this.#compileBatch(batch, rewrite);
    }
  }

  /**
   * Loads a unit from its cached batch. Returns false if the cache does not have it.
   * @param {Unit} unit
   */
  #loadCached({ id, code }) {
    const [key, position] = cache.read(`place of ${this.evaluator.keyOf(code)}`)?.split(' ') ?? [];
    const text = key && !this.#cachedBatches.has(key) ? cache.read(key) : undefined;
    if (text) {
      const script = this.evaluator.newName();
      this.evaluator.runInOwnScope(text, script);
      this.#cachedBatches.set(key, { functions: this.shell.__miriUnits, script });
      delete this.shell.__miriUnits;
    }
    const batch = this.#cachedBatches.get(key);
    if (batch) this.#compiled.set(id, { run: batch.functions[Number(position)], script: batch.script });
    return Boolean(batch);
  }

  /** @param {string} id */
  get(id) {
    const unit = this.#compiled.get(id);
    if (unit && 'run' in unit) return unit.run;
    throw unit?.error;
  }

  /**
   * Runs a script as mongosh runs a file.
   * @param {string} source
   * @param {{ __filename: string, __dirname: string, require: Function }} globals
   */
  async runGlobally(source, globals) {
    const script = this.evaluator.newName();
    this.#files.set(script, globals.__filename);
    Object.assign(this.shell, globals);
    try {
      // In a file that mongosh loads, `'use strict'` has no effect. The leading semicolon gives the same
      // result.
      await this.evaluator.runRewritten(`;${source.replace(/^#!/, '//')}`, script, 'global');
    } catch (error) {
      throw /** @type {any} */ (error)?.code === 'BABEL_PARSE_ERROR' ? asSyntaxError(error, true) : error;
    }
  }

  /**
   * Finds the parts of a script, named by a stack trace, that come from the user's files.
   * @param {string} script
   * @param {import('./modules.js').File[]} files of the program that failed
   * @returns {import('../calls/trace.js').Origin | undefined}
   */
  originOf(script, files) {
    const whole = this.evaluator.loaded.has(script) ? script : this.#files.get(script);
    // If the file ran in the global scope, its unit holds only the call that starts it.
    const isGlobal = [...this.#files.values()].includes(files[0]?.path);
    const units = (isGlobal ? [] : files).flatMap(({ path, unit: id }) => {
      const unit = this.#compiled.get(id);
      return unit && 'run' in unit && unit.script === script ? [{ path, run: unit.run }] : [];
    });
    const text = whole || units.length > 0 ? this.evaluator.textOf(script) : undefined;
    if (text === undefined) return undefined;
    if (whole) return { text, parts: [{ path: whole, start: 0, code: text }] };
    // mongosh's `toString` returns the text from before the rewriter, so take V8's from a new context.
    const toString = vm.runInNewContext('Function.prototype.toString');
    const parts = units.map(({ path, run }) => {
      const code = toString.call(run);
      return { path, start: text.indexOf(code) - 1, code: `(${code})` };
    });
    return { text, parts };
  }

  /** @type {(source: string, script: string) => Promise<void>} */
  async #rewriteBatch(source, script) {
    if (this.evaluator.rewrite) return this.evaluator.runRewritten(source, script, 'own');
    // With `load()`, the rewriter's helpers become globals. It avoids names that the source mentions, so
    // mentioning the earlier helpers keeps them from being overwritten.
    const before = new Set(Object.keys(this.shell));
    await this.evaluator.runRewritten(
      `${source}\nvoid (() => [${this.helpers.join(', ')}]);`,
      script,
      'global',
    );
    this.helpers.push(
      ...Object.keys(this.shell).filter((name) => !before.has(name) && name !== '__miriUnits'),
    );
  }

  /**
   * @param {Unit[]} units
   * @param {boolean} rewrite
   */
  async #compileBatch(units, rewrite) {
    const source = `globalThis.__miriUnits = [\n${units.map((unit) => unit.code).join(',\n')}];`;
    const script = this.evaluator.newName();
    try {
      await (rewrite ? this.#rewriteBatch(source, script) : this.evaluator.run(source, script));
      units.forEach(({ id }, at) => this.#compiled.set(id, { run: this.shell.__miriUnits[at], script }));
      delete this.shell.__miriUnits;
      const { evaluator } = this;
      const key = rewrite && evaluator.rewrite && evaluator.keyOf(source);
      if (key)
        units.forEach(({ code }, at) => cache.write(`place of ${evaluator.keyOf(code)}`, `${key} ${at}`));
    } catch (error) {
      // Syntax that swc accepts and mongosh rejects must fail only its own script, not the whole batch.
      if (units.length > 1) for (const unit of units) await this.#compileBatch([unit], rewrite);
      else this.#compiled.set(units[0].id, { error: asSyntaxError(error, false) });
    }
  }
}

/**
 * @param {any} error that the rewriter threw
 * @param {boolean} withPosition false for a wrapped file, whose line numbers are not the user's
 */
function asSyntaxError(error, withPosition) {
  const [first] = String(error?.message).split('\n');
  const reason = withPosition ? first : first.replace(/\s*\(\d+:\d+\):?$/, '');
  return new SyntaxError(`mongosh cannot run this code: ${reason}`);
}

exports.Units = Units;
