'use strict';
// Takes a snapshot of the shell's global state and restores it, so that each script starts as if it were the
// first.

const process = require('node:process');
const { stateOf } = require('../adapter/shell.js');

/** Scripts often add members to these globals or to their prototypes. */
const EXTENDED = 'Object Function Array String Number Date RegExp Error Math JSON ObjectId console'.split(
  ' ',
);
/** These globals have setters, so their property descriptors do not show that they were reassigned. */
const BEHIND_ACCESSORS = ['process', 'Buffer', 'performance'];

/** @type {(now: PropertyDescriptor | undefined, was: PropertyDescriptor) => boolean} */
const isSameProperty = (now, was) =>
  now !== undefined && Object.is(now.value, was.value) && now.get === was.get;

/**
 * @param {any} object
 * @returns {() => void} a function that restores the properties that the object has now
 */
function remember(object) {
  /** @type {Map<string | symbol, PropertyDescriptor>} */
  const before = new Map();
  for (const key of Reflect.ownKeys(object))
    before.set(key, Reflect.getOwnPropertyDescriptor(object, key) ?? {});
  return () => {
    for (const key of Reflect.ownKeys(object)) {
      if (!before.has(key) && !Reflect.deleteProperty(object, key)) Reflect.set(object, key, undefined);
    }
    for (const [key, was] of before) {
      // This runs for each script, and a value is much faster to read than its descriptor.
      const isSame = was.writable
        ? Object.is(object[key], was.value)
        : was.configurable === false || isSameProperty(Reflect.getOwnPropertyDescriptor(object, key), was);
      if (!isSame) Reflect.defineProperty(object, key, was);
    }
  };
}

/**
 * Keeps `config.set` in memory. mongosh would save it, for all later runs and for the user's own shell.
 * @param {any} state mongosh's internal state
 * @returns {() => Promise<void>} a function that reverts the settings made so far
 */
function holdConfigInMemory(state) {
  const listener = state.evaluationListener;
  const [saved, before, now] = [listener.ioProvider, new Map(), new Map()];
  const getSaved = saved.getConfig.bind(saved);
  saved.getConfig = async (/** @type {string} */ key) => (now.has(key) ? now.get(key) : getSaved(key));
  saved.setConfig = async (/** @type {string} */ key, /** @type {unknown} */ value) => {
    before.set(key, await getSaved(key));
    now.set(key, value);
    return 'success';
  };
  return async () => {
    // The listener holds copies of some settings.
    for (const [key, value] of [...before]) await listener.setConfig(key, value);
    before.clear();
    now.clear();
    state.displayBatchSizeFromDBQuery = undefined;
  };
}

class ShellSnapshot {
  /** @type {(() => void)[]} */
  #restorers = [];
  #environment = { ...process.env };
  #folder = process.cwd();

  /** @param {any} shell */
  constructor(shell) {
    this.shell = shell;
    this.restoreConfig = holdConfigInMemory(stateOf(shell.config));
  }

  /** Records the present state of the shell as the one to restore. */
  take() {
    const { shell } = this;
    const { db } = shell;
    const extended = [];
    for (const name of EXTENDED) extended.push(shell[name], shell[name].prototype ?? {});
    const prototypes = [db, db.getCollection('any')].map((instance) => Object.getPrototypeOf(instance));
    const values = Object.fromEntries(BEHIND_ACCESSORS.map((name) => [name, shell[name]]));
    this.#restorers = [shell, db, ...extended, ...prototypes].map(remember);
    this.#restorers.push(() => Object.assign(shell, values));
    this.#environment = { ...process.env };
  }

  restoreGlobals() {
    for (const restore of this.#restorers) restore();
  }

  /** Restores the globals, the environment, the working directory and mongosh's config. */
  async restore() {
    this.restoreGlobals();
    const { env } = process;
    for (const name of Object.keys(env)) if (!(name in this.#environment)) delete env[name];
    for (const [name, value] of Object.entries(this.#environment)) if (env[name] !== value) env[name] = value;
    if (process.cwd() !== this.#folder) process.chdir(this.#folder);
    await this.restoreConfig();
  }

  /**
   * Adds to the snapshot the environment variables that are set from now on. Node loads a module only once,
   * so the variables that it sets, as dotenv does, must outlast the script.
   * @returns {() => void} a function to call when the module has loaded
   */
  preserveEnvironment() {
    const before = { ...process.env };
    return () => {
      for (const [name, value] of Object.entries(process.env))
        if (before[name] !== value) this.#environment[name] = value;
    };
  }
}

exports.ShellSnapshot = ShellSnapshot;
