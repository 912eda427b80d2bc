'use strict';
// Turns wrapper source into functions. mongosh's rewriter has a high fixed cost, so it gets whole batches.
// The cache knows each unit's batch, so that only new units make a new one.

const vm = require('node:vm');
const cache = require('./cache.js');
const { Evaluator } = require('./evaluator.js');

/** @typedef {{ id: string, code: string, rewrite: boolean }} Unit */

class Units {
  /** @type {Map<string, { run: Function, script: string } | { error: Error }>} */
  #compiled = new Map();
  /** @type {Map<string, string>} the file of each script that ran in the global scope */
  #files = new Map();
  /** @type {Map<string, { functions: Function[], script: string }>} the batches that came from the cache */
  #cachedBatches = new Map();
  /** @type {string[]} the globals that compiled units need, and that a clean slate must keep */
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

  /** @param {Unit} unit */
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
      // mongosh puts code of its own before a file, so `'use strict'` has no effect there.
      await this.evaluator.runRewritten(`;${source.replace(/^#!/, '//')}`, script, 'global');
    } catch (error) {
      throw /** @type {any} */ (error)?.code === 'BABEL_PARSE_ERROR' ? asSyntaxError(error, true) : error;
    }
  }

  /**
   * The parts of a script in a stack trace that come from the user's files.
   * @param {string} script
   * @param {import('./modules.js').File[]} files of the program that failed
   * @returns {import('../calls/trace.js').Origin | undefined}
   */
  originOf(script, files) {
    const whole = this.evaluator.loaded.has(script) ? script : this.#files.get(script);
    // Of a script in the global scope, the unit is only the call that starts it.
    const isGlobal = [...this.#files.values()].includes(files[0]?.path);
    const units = (isGlobal ? [] : files).flatMap(({ path, unit: id }) => {
      const unit = this.#compiled.get(id);
      return unit && 'run' in unit && unit.script === script ? [{ path, run: unit.run }] : [];
    });
    const text = whole || units.length > 0 ? this.evaluator.textOf(script) : undefined;
    if (text === undefined) return undefined;
    if (whole) return { text, parts: [{ path: whole, start: 0, code: text }] };
    // mongosh's own `toString` gives the text before the rewriter.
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
    // Through `load()` the helpers become globals. The rewriter gives them names that the source does not mention.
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
      // Syntax that swc knows and mongosh does not must fail its own script alone.
      if (units.length > 1) for (const unit of units) await this.#compileBatch([unit], rewrite);
      else this.#compiled.set(units[0].id, { error: asSyntaxError(error, false) });
    }
  }
}

/**
 * @param {any} error the rewriter's
 * @param {boolean} withPosition a wrapper's lines are not the user's
 */
function asSyntaxError(error, withPosition) {
  const [first] = String(error?.message).split('\n');
  const reason = withPosition ? first : first.replace(/\s*\(\d+:\d+\):?$/, '');
  return new SyntaxError(`mongosh cannot run this code: ${reason}`);
}

exports.Units = Units;
