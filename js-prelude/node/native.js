'use strict';
// Runs driver-style scripts through Node's own loader, with a real driver `Db` and `MongoClient`.

const Module = /** @type {any} */ (require('node:module'));
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const { appNameOf, setDefaultDatabase } = require('../adapter/driver.js');
const { beginProbe } = require('./environment.js');
const { isForImportOnly } = require('./linking.js');
const socks = require('./socks.js');

/**
 * @typedef {object} NativeProgram
 * @property {'native'} style
 * @property {string} path
 * @property {boolean} isEsm
 * @property {string | null} source what to load in the place of the file
 * @property {string | null} required a wrapper function, if the project runs the file as CommonJS
 * @property {Record<string, number>} callbacks for each export that takes a callback, the position of that argument
 * @property {import('./environment.js').Probe | null} probe
 */

/** The ES module that stands in for `mongodb` finds its exports under this global symbol. */
const STAND_IN = Symbol.for('miri.mongodb');

/**
 * Returns the path of a package as `file` would resolve it, or undefined if it is not installed.
 * @param {string} name
 * @param {string} file
 * @returns {string | undefined}
 */
function installed(name, file) {
  try {
    return Module.createRequire(file).resolve(name);
  } catch {
    return undefined;
  }
}

class NativeLoader {
  /**
   * One client for each copy of the driver, by the driver's path.
   * @type {Map<string, Promise<any>>}
   */
  #clients = new Map();
  /** @type {Map<NativeProgram, string>} */
  #urls = new Map();
  #lastUrl = '';
  /** @type {Pick<import('../session.js').Target, 'uri' | 'database' | 'clientDatabase'>} */
  #target = { uri: '', database: '', clientDatabase: null };
  /** @type {any} */
  #provider;
  #isInstalled = false;

  /**
   * @param {import('./files.js').Files} files
   * @param {import('../calls/activity.js').Activity} activity
   */
  constructor(files, activity) {
    this.files = files;
    this.activity = activity;
  }

  /**
   * @param {import('../session.js').Target} target
   * @param {any} provider mongosh's service provider, or undefined under Node.js
   */
  useTarget(target, provider) {
    this.#target = target;
    this.#provider = provider;
  }

  /**
   * Builds a stand-in for the `mongodb` package from the parts of its driver that every build of mongosh
   * exposes.
   */
  #standIn() {
    const { bsonLibrary: bson, mongoClient: client } = this.#provider ?? {};
    if (!client) return {};
    const db = client.db('admin');
    const classes = {
      MongoClient: client,
      Db: db,
      Collection: db.collection('any'),
      ReadPreference: db.readPreference,
    };
    const named = Object.entries(classes).map(([name, instance]) => [name, instance.constructor]);
    // mongosh 2.0 does not export the `UUID` class.
    const UUID = bson.UUID ?? new bson.Binary(new Uint8Array(16), 4).toUUID().constructor;
    return { ...bson, UUID, BSON: bson, ObjectID: bson.ObjectId, ...Object.fromEntries(named) };
  }

  /** @param {NativeProgram[]} programs */
  prepare(programs) {
    if (programs.length === 0) return;
    if (!this.#isInstalled) this.#install();
    const { sources, formats } = this.files.pendingHookData;
    for (const program of programs) {
      if (program.probe) {
        this.#urls.set(program, `${this.#lastUrl}#probe${this.#urls.size}`);
        continue;
      }
      if (/\.[cm]?ts$/.test(program.path)) this.files.install();
      // The URL's query keeps the stored and the local version of one file apart in Node's module cache.
      const url = pathToFileURL(program.path).href + (program.source ? `?miri=${this.#urls.size}` : '');
      this.#urls.set(program, (this.#lastUrl = url));
      if (program.isEsm) formats[url] = 'module';
      if (program.isEsm && program.source) sources[url] = program.source;
    }
  }

  #install() {
    this.#isInstalled = true;
    const standIn = this.#standIn();
    Object.assign(globalThis, { [STAND_IN]: standIn });
    this.files.standIn = Object.keys(standIn);
    const standIns = new Map([
      ['mongodb', standIn],
      ['socks', socks],
    ]);
    const load = Module._load;
    Module._load = function (
      /** @type {string} */ request,
      /** @type {any} */ parent,
      /** @type {any} */ isMain,
    ) {
      const isMissing = standIns.has(request) && parent?.filename && !installed(request, parent.filename);
      return isMissing ? standIns.get(request) : load.call(this, request, parent, isMain);
    };
  }

  /** @param {NativeProgram} program */
  async load(program) {
    if (program.probe) beginProbe(program.probe);
    const exports = await this.#exportsOf(program);
    return exports?.up ? exports : (exports?.default ?? exports);
  }

  /** @param {NativeProgram} program */
  async #exportsOf(program) {
    const { path: file, source, required, isEsm } = program;
    const newModule = () =>
      Object.assign(new Module(file), { filename: file, paths: Module._nodeModulePaths(path.dirname(file)) });
    if (required) {
      try {
        const module = newModule();
        this.files.runWrapper(module, file, required);
        return module.exports;
      } catch (error) {
        if (!isEsm || !isForImportOnly(error)) throw error;
      }
    }
    if (source) this.files.ran.set(file, source);
    else this.files.ran.delete(file);
    if (isEsm) {
      this.files.registerHooks();
      return import(/** @type {string} */ (this.#urls.get(program)));
    }
    if (!source) return Module.createRequire(file)(file);
    const module = newModule();
    module._compile(source, file);
    return module.exports;
  }

  /**
   * Returns a client of the driver that `file` would load, because a script's `ObjectId` must come from the
   * same driver as its `db`.
   * @param {string} file
   */
  clientFor(file) {
    const driver = installed('mongodb', file);
    if (!driver) return this.#provider.mongoClient;
    if (!this.#clients.has(driver))
      this.#clients.set(driver, this.#connect(Module.createRequire(file)(driver)));
    return this.#clients.get(driver);
  }

  /** @param {any} driver */
  async #connect(driver) {
    // Only driver 3 exports `instrument`. It needs these options to behave as later drivers do.
    const options = driver.instrument ? { useNewUrlParser: true, useUnifiedTopology: true } : {};
    const client = await driver.MongoClient.connect(this.#target.uri, options);
    this.activity.gateway.appName ||= appNameOf(client) ?? '';
    this.activity.watchClient(client);
    return client;
  }

  /**
   * @param {NativeProgram} program
   * @param {string} name
   */
  async call(program, name) {
    const migration = await this.load(program);
    if (typeof migration?.[name] !== 'function')
      throw new TypeError(`the export \`${name}\` is not a function`);
    const client = await this.clientFor(program.path);
    const db = client.db(this.#target.database);
    // The client has already authenticated, so a new default database does not change its `authSource`.
    setDefaultDatabase(client, this.#target.clientDatabase ?? this.#target.database);
    [db, db.collection('any')].forEach((instance) => this.activity.sites.watch(instance));
    const logger = { log: console.log, info: console.log, warn: console.warn, error: console.error };
    const args = [db, client, { logger, dryRun: false }];
    const position = program.callbacks[name];
    if (position === undefined) return migration[name](...args);
    return new Promise((resolve, reject) => {
      const callback = (/** @type {unknown} */ error) => (error ? reject(error) : resolve(undefined));
      // An async function may fail before it calls back.
      Promise.resolve(migration[name](...args.slice(0, position), callback)).catch(reject);
    });
  }
}

exports.NativeLoader = NativeLoader;
