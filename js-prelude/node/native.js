'use strict';
// Runs driver-style scripts through Node's own loader, with a real driver `Db` and `MongoClient`.

const Module = /** @type {any} */ (require('node:module'));
const path = require('node:path');
const { pathToFileURL } = require('node:url');
const { appNameOf, isConnected, setDefaultDatabase } = require('../adapter/driver.js');
const { beginProbe } = require('./environment.js');
const { loadModels } = require('../models/loading.js');
const { isForImportOnly } = require('./linking.js');
const socks = require('./socks.js');

/**
 * @typedef {object} NativeProgram
 * @property {'native'} style
 * @property {string} path
 * @property {boolean} isEsm
 * @property {boolean} callsThis whether it may ask for a model as in migrate-mongoose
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

/** @param {string} name */
function withoutModels(name) {
  throw new Error(`this('${name}') needs your Mongoose models; name their files with \`models\` in .mirirc`);
}

class NativeLoader {
  /**
   * One client for each copy of the driver, by its `MongoClient` class.
   * @type {Map<Function, Promise<any>>}
   */
  #clients = new Map();
  /** @type {Map<NativeProgram, string>} */
  #urls = new Map();
  #lastUrl = '';
  /** @type {Pick<import('../session.js').Target, 'uri' | 'database' | 'clientDatabase' | 'useBigInt64'>} */
  #target = { uri: '', database: '', clientDatabase: null, useBigInt64: false };
  /** @type {any} */
  #provider;
  #isInstalled = false;
  /** @type {ReturnType<typeof loadModels> | undefined} */
  #models;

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

  /**
   * Loads a file of the application, which other files may import too. A second run would define its models twice.
   * @param {NativeProgram} program
   */
  async loadOnce({ path: file, isEsm }) {
    this.files.install();
    try {
      return Module.createRequire(file)(file);
    } catch (error) {
      if (!isEsm || !(isForImportOnly(error) || error instanceof SyntaxError)) throw error;
      return this.files.importFrom(file, pathToFileURL(file).href);
    }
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
  async clientFor(file) {
    const driver = installed('mongodb', file);
    return driver ? this.#clientOf(Module.createRequire(file)(driver)) : this.#provider.mongoClient;
  }

  /** @param {any} driver */
  async #clientOf(driver) {
    const known = await this.#clients.get(driver.MongoClient);
    // An earlier script may have closed it.
    if (!known || !(known.isConnected?.() ?? isConnected(known)))
      this.#clients.set(driver.MongoClient, this.#connect(driver));
    return this.#clients.get(driver.MongoClient);
  }

  /** @param {any} driver */
  async #connect(driver) {
    // Only driver 3 exports `instrument`. It needs these options to behave as later drivers do.
    const options = driver.instrument ? { useNewUrlParser: true, useUnifiedTopology: true } : {};
    const client = await driver.MongoClient.connect(this.#target.uri, {
      ...options,
      ...(this.#target.useBigInt64 ? { useBigInt64: true } : {}),
    });
    this.activity.gateway.appName ||= appNameOf(client) ?? '';
    this.activity.watchClient(client);
    return client;
  }

  /**
   * Returns a function that gives a model by its name, on miri's connection.
   * @param {import('../models/loading.js').ModelFile[]} files
   */
  async #modelGetter(files) {
    const { mongoose, models } = await (this.#models ??= loadModels(files));
    const client = await this.#clientOf(mongoose.mongo);
    setDefaultDatabase(client, this.#target.database);
    const connection = mongoose.createConnection().setClient(client);
    return (/** @type {string} */ name) => {
      const model = models.find(({ modelName }) => modelName === name);
      if (!model) throw new Error(`the files of \`models\` in .mirirc define no model \`${name}\``);
      // Every model is there, since `populate` and discriminators look others up by name.
      for (const { modelName, baseModelName, schema, collection } of models) {
        if (connection.models[modelName] || baseModelName) continue;
        connection.model(modelName, schema, collection.collectionName);
      }
      return connection.models[name] ?? connection.model(name, model.schema, model.collection.collectionName);
    };
  }

  /**
   * @param {NativeProgram} program
   * @param {string} name
   * @param {import('../models/loading.js').ModelFile[]} modelFiles
   */
  async call(program, name, modelFiles) {
    // The models come first, so that Mongoose is disarmed before the script imports any of them.
    const getModel =
      program.callsThis && modelFiles.length > 0 ? await this.#modelGetter(modelFiles) : withoutModels;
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
    // migrate-mongoose's scripts call `this`, and other tools' scripts find their own exports there.
    const self = program.callsThis ? new Proxy(getModel, { get: (_, key) => migration[key] }) : migration;
    const position = program.callbacks[name];
    if (position === undefined) return migration[name].apply(self, args);
    return new Promise((resolve, reject) => {
      const callback = (/** @type {unknown} */ error) => (error ? reject(error) : resolve(undefined));
      // An async function may fail before it calls back.
      Promise.resolve(migration[name].call(self, ...args.slice(0, position), callback)).catch(reject);
    });
  }
}

exports.NativeLoader = NativeLoader;
