'use strict';
// Turns wrapper source into functions. mongosh's rewriter has a high fixed cost, so it gets whole batches.

const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { cached } = require('./cache.js');

/** @typedef {{ id: string, code: string, rewrite: boolean }} Unit */

/** Globals whose setters keep the new value out of the descriptor's sight. */
const BEHIND_ACCESSORS = ['process', 'Buffer', 'performance'];

class Units {
  /** @type {Map<string, Function | { error: Error }>} */
  #compiled = new Map();
  /** @type {PropertyDescriptorMap | undefined} as they were before `runGlobally` */
  #globals;
  #values = {};

  /** @param {any} shell */
  constructor(shell) {
    this.shell = shell;
  }

  /** @param {Unit[]} units */
  async compile(units) {
    await this.#compileBatch(
      units.filter((unit) => unit.rewrite),
      true,
    );
    await this.#compileBatch(
      units.filter((unit) => !unit.rewrite),
      false,
    );
  }

  /** @param {string} id */
  get(id) {
    const unit = this.#compiled.get(id);
    if (typeof unit === 'function') return unit;
    throw unit?.error;
  }

  /**
   * Runs a script as mongosh runs a file. `restoreGlobals` must follow once its work has ended.
   * @param {string} source
   * @param {Record<string, unknown>} globals for this script alone
   */
  async runGlobally(source, globals) {
    this.#globals = Object.getOwnPropertyDescriptors(this.shell);
    this.#values = Object.fromEntries(BEHIND_ACCESSORS.map((name) => [name, this.shell[name]]));
    Object.assign(this.shell, globals);
    await this.#evaluateRewritten(source);
  }

  restoreGlobals() {
    const [{ shell }, before] = [this, this.#globals];
    if (!before) return;
    for (const name of Object.getOwnPropertyNames(shell)) {
      if (!Object.hasOwn(before, name) && !Reflect.deleteProperty(shell, name))
        Reflect.set(shell, name, undefined);
    }
    for (const [name, descriptor] of Object.entries(before)) Reflect.defineProperty(shell, name, descriptor);
    Object.assign(shell, this.#values);
    this.#globals = undefined;
  }

  /**
   * @param {Unit[]} units
   * @param {boolean} rewrite
   */
  async #compileBatch(units, rewrite) {
    if (units.length === 0) return;
    const source = `globalThis.__miriUnits = [\n${units.map((unit) => unit.code).join(',\n')}];`;
    try {
      await (rewrite ? this.#evaluateRewritten(source) : this.shell.eval(source));
      units.forEach((unit, position) => this.#compiled.set(unit.id, this.shell.__miriUnits[position]));
    } catch (error) {
      // Syntax that swc knows and mongosh does not must fail its own script alone.
      if (units.length > 1) for (const unit of units) await this.#compileBatch([unit], rewrite);
      else this.#compiled.set(units[0].id, { error: withoutPosition(error) });
    }
  }

  /** @param {string} source */
  async #evaluateRewritten(source) {
    const { shell } = this;
    if (typeof shell.__asyncRewrite === 'function') {
      return shell.eval(cached(`${shell.version()}\n${source}`, () => shell.__asyncRewrite(source)));
    }
    const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'miri-'));
    try {
      fs.writeFileSync(path.join(folder, 'batch.js'), source);
      await shell.load(path.join(folder, 'batch.js'));
    } finally {
      fs.rmSync(folder, { recursive: true, force: true });
    }
  }
}

/**
 * The rewriter's line numbers are the wrapper's, not the user's.
 * @param {any} error
 */
function withoutPosition(error) {
  const [first] = String(error?.message).split('\n');
  return new SyntaxError(`mongosh cannot run this code: ${first.replace(/\s*\(\d+:\d+\):?$/, '')}`);
}

exports.Units = Units;
