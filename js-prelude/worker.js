'use strict';
// Serves the requests that miri sends, one at a time, until miri ends the process. `src/worker/protocol.rs`
// defines the messages. Each method that is named after a request's `op` returns the reply.

const { appNameOf, isConnected } = require('./adapter/driver.js');
const { missingParts } = require('./adapter/parts.js');
const { providerOf } = require('./adapter/shell.js');
const { Activity } = require('./calls/activity.js');
const { backfill } = require('./backfill/backfill.js');
const { Health } = require('./background/health.js');
const { BackgroundPace } = require('./background/pace.js');
const { BackgroundStage } = require('./background/stage.js');
const { WriteBatcher } = require('./batching/batcher.js');
const { Codec } = require('./bson/codec.js');
const channel = require('./calls/channel.js');
const { runTogether, stopCombining } = require('./calls/counts.js');
const { adviceOn, describeError, toCount } = require('./calls/describe.js');
const { CommandLog } = require('./calls/command-log.js');
const { StateGuard } = require('./calls/state-guard.js');
const { STACK_DEPTH, traceOf } = require('./calls/trace.js');
const { inTransaction } = require('./calls/transaction.js');
const { Redirect } = require('./trial/redirect.js');
const { UndoRecorder } = require('./undo/recorder.js');
const { watchEnvironment } = require('./node/environment.js');
const { standInShell } = require('./node/host.js');
const { Files } = require('./node/files.js');
const { loadModels } = require('./models/loading.js');
const { describeModels } = require('./models/mongoose.js');
const { goOffline } = require('./models/offline.js');
const { restoreTexts } = require('./mongosh/functions.js');
const { Modules } = require('./mongosh/modules.js');
const { NativeLoader } = require('./node/native.js');
const { ShellSnapshot } = require('./mongosh/snapshot.js');
const { Units } = require('./mongosh/units.js');
const session = require('./session.js');

/** @typedef {import('./mongosh/modules.js').ShellProgram | import('./node/native.js').NativeProgram} Program */
/** @typedef {{ count?: number, failure?: import('./calls/describe.js').Failure }} Outcome */
/** @typedef {import('./session.js').Target & { state: import('./calls/state-guard.js').StateNames, transactions: boolean }} Target */

/**
 * @typedef {object} Call a request to run one export of a script
 * @property {string} program
 * @property {string} export
 * @property {boolean} fresh whether to run the script's top level first
 * @property {string | null} resume the key under which the call's backfills store their checkpoints
 * @property {import('./undo/recorder.js').UndoSettings | null} keeping where to store before-images, if undo is on
 * @property {import('./calls/transaction.js').TransactionNames | null} transaction
 * @property {import('./trial/redirect.js').Trial | null} trial
 * @property {{ isIdempotent: boolean, maxLagSeconds: number } | null} background is set for a background patch
 * @property {string[]} batched the single writes, such as `updateOne`, that may wait for a bulk write
 */

class Worker {
  /** @type {Map<string, Program>} */
  programs = new Map();
  /** The exports of the script that is running, and the `db` that its top level left. */
  current = { exports: /** @type {any} */ (undefined), db: /** @type {any} */ (undefined) };
  /** @type {any} */
  db;
  /**
   * The driver's `MongoClient` behind `db`.
   * @type {any}
   */
  client;
  /** @type {Target | undefined} */
  target;
  isClean = true;
  /** @type {import('./backfill/backfill.js').Step | undefined} */
  step;
  /** This turns false if a trial of mongosh's private parts finds that its commands bypass the gateway. */
  seesCommands = true;
  /** @type {StateGuard | undefined} */
  guard;

  /**
   * @param {any} shell
   * @param {ReturnType<typeof channel.open>} line
   * @param {string | null} importer
   *   a path beside the driver-style scripts if the host is Node.js, or null in mongosh
   */
  constructor(shell, { send, ask }, importer) {
    this.shell = shell;
    this.send = send;
    this.ask = ask;
    this.importer = importer;
    this.activity = new Activity(shell);
    this.files = new Files();
    this.native = new NativeLoader(this.files, this.activity);
    Error.stackTraceLimit = shell.Error.stackTraceLimit = STACK_DEPTH;
    if (importer) return;
    this.units = new Units(shell);
    this.snapshot = new ShellSnapshot(shell);
    this.modules = new Modules(this.units, this.files, this.snapshot, this.activity.timers.modules);
    restoreTexts(shell);
  }

  /** @param {Target} target */
  async connect(target) {
    const { activity, send, shell } = this;
    this.target = target;
    const guard = (this.guard = activity.gateway.stages.state = new StateGuard(target));
    if (this.importer) {
      this.native.useTarget(target, undefined);
      await this.native.clientFor(this.importer);
      return {};
    }
    await session.main(shell, target);
    shell.miri = Object.freeze({
      environment: target.environment,
      backfill: (/** @type {any} */ options) => {
        const context = {
          ...target,
          checkpoints: target.state.checkpoints,
          db: this.db,
          send,
          warn: activity.warn,
          annotate: activity.annotate,
        };
        const done = guard.withCheckpoints(() => backfill(options, shell.db, context, this.step));
        return activity.implicitlyAwaited(activity.sites.follow(done));
      },
    });
    this.adoptConnection(target);
    return {};
  }

  /**
   * Switches to another database of the same deployment, or to other `MIRI_*` variables.
   * @param {{ database: string, env: Record<string, string> }} request
   */
  async retarget({ database, env }) {
    await this.clean();
    const target = /** @type {Target} */ (this.target);
    for (const name of Object.keys(target.env)) delete process.env[`MIRI_${name}`];
    for (const [name, value] of Object.entries(env)) process.env[`MIRI_${name}`] = value;
    Object.assign(target, { database, env });
    if (this.importer) return {};
    session.exposeVariables(this.shell, target);
    this.useDb(this.db.getSiblingDB(database));
    this.adoptConnection(target);
    return {};
  }

  /**
   * Watches the connection that `shell.db` now has, and takes a new snapshot of the shell.
   * @param {Target} target
   */
  adoptConnection(target) {
    this.db = this.shell.db;
    this.client = providerOf(this.db).mongoClient;
    this.activity.gateway.appName = appNameOf(this.client) ?? '';
    this.activity.watchShell(this.db);
    this.native.useTarget(target, providerOf(this.db));
    this.snapshot?.take();
  }

  /** Undoes what earlier scripts did to the shell. */
  async clean() {
    this.activity.gateway.stages.trial = undefined;
    if (this.isClean || !this.target || !this.snapshot) return;
    await this.snapshot.restore();
    const mongo = this.db.getMongo();
    // mongosh makes a new client for each change of a concern, the read preference or the user.
    if (providerOf(this.db).mongoClient !== this.client || !isConnected(this.client)) {
      await mongo.close().catch(() => {});
      await session.connect(this.shell, this.target);
      this.adoptConnection(this.target);
    }
    this.useDb(this.db);
    this.isClean = true;
  }

  /** Cleans the shell before a script's top level runs. */
  async begin() {
    await this.clean();
    this.isClean = false;
  }

  /**
   * Compiles a batch of scripts, which later requests refer to by id.
   * @param {object} batch
   * @param {Record<string, Program>} batch.programs
   * @param {import('./mongosh/units.js').Unit[]} batch.units
   * @param {import('./node/files.js').Project} batch.project
   */
  async define({ programs, units, project }) {
    await this.clean();
    const helpers = this.units?.helpers.length;
    await this.units?.compile(units);
    if (this.target && this.units?.helpers.length !== helpers) this.snapshot?.take();
    for (const [id, program] of Object.entries(programs)) this.programs.set(id, program);
    this.files.add(project);
    this.native.prepare(Object.values(programs).filter((program) => program.style === 'native'));
    return {};
  }

  /**
   * Runs the top level of a shell-style script, and returns its exports.
   * @param {string} id
   */
  async instantiate(id) {
    return this.modules?.instantiate(/** @type {any} */ (this.programs.get(id)));
  }

  /**
   * Describes the failure of a script, with the stack frames that lie in the user's files.
   * @param {string} id of the program
   * @param {{ errors: unknown[], note?: string }} outcome
   */
  failure(id, { errors, note }) {
    const program = this.programs.get(id);
    const own = program?.style === 'shell' ? program.files : [];
    const [{ sites }, [error]] = [this.activity, errors];
    const trace = traceOf(sites.isBlamed(error) ? undefined : error, sites.of(error), (script) => {
      return this.units?.originOf(script, own) ?? this.files.originOf(script);
    });
    return { ...describeError(errors, note ?? adviceOn(error, this.shell.version())), trace };
  }

  /**
   * Runs a script's top level without calling any export.
   * @param {{ program: string }} request
   */
  async load({ program }) {
    await this.begin();
    this.step = undefined;
    const ran = await this.activity.run(() => this.instantiate(program));
    return ran.errors.length > 0 ? { failure: this.failure(program, ran) } : {};
  }

  /** @param {any} db */
  useDb(db) {
    // Each assignment to `db` makes mongosh fetch the server's details again.
    if (this.shell.db !== db) this.shell.db = db;
  }

  /** @type {(program: Program, request: Call, fresh: boolean) => Promise<unknown>} */
  async #invoke(program, request, fresh) {
    if (program.style === 'native') return this.native.call(program, request.export, this.#modelFiles());
    if (fresh) this.current = { exports: await this.instantiate(request.program), db: this.shell.db };
    this.useDb(this.current.db);
    return invoke(this.current.exports, request.export, program.isPlain);
  }

  /**
   * Runs the call, in a transaction if the request asks for one.
   * @type {(program: Program, request: Call) => ReturnType<Activity['run']>}
   */
  async #run(program, request) {
    const { activity } = this;
    /** A retry starts from the script's top level, since the first try may have changed its variables. */
    const attempt = (/** @type {boolean} */ isRetry) =>
      activity.run(() => this.#invoke(program, request, request.fresh || isRetry));
    if (!this.target || (!request.transaction && request.batched.length === 0)) return attempt(false);
    const client = program.style === 'native' ? await this.native.clientFor(program.path) : this.client;
    if (!request.transaction) return this.#runBatched(program, request, client);
    return inTransaction({
      client,
      database: this.target.database,
      names: request.transaction,
      activity,
      attempt,
    });
  }

  /** @type {(program: Program, request: Call, client: any) => ReturnType<Activity['run']>} */
  async #runBatched(program, request, client) {
    const { activity } = this;
    const work = () => this.#invoke(program, request, request.fresh);
    // A waiting command holds one connection, and the batch before it needs another.
    const canBatch = client && activity.gateway.watch(client) && client.options.maxPoolSize !== 1;
    if (!canBatch || !this.seesCommands) return activity.run(work);
    const isInBackfill = () => Boolean(this.guard?.backfills);
    const batcher = new WriteBatcher({
      client,
      methods: request.batched,
      keepsImages: Boolean(request.keeping),
      isInBackfill,
      activity,
    });
    const ran = await activity.run(() => batcher.run(work)).finally(() => batcher.close());
    return {
      ...ran,
      errors: ran.errors.filter((error, position) => position === 0 || error !== batcher.refusal),
    };
  }

  /**
   * Runs the call, and stores before-images if the request asks for them.
   * @type {(program: Program, request: Call) => ReturnType<Activity['run']>}
   */
  async #runWithUndo(program, request) {
    const { activity, target } = this;
    if (!request.keeping || !target) return this.#run(program, request);
    const recorder = new UndoRecorder(request.keeping, target, this.ask, activity.fail);
    activity.gateway.watchLoadedDrivers();
    activity.gateway.stages.undo = recorder;
    try {
      return await this.#run(program, request);
    } finally {
      activity.gateway.stages.undo = undefined;
      if (!activity.gateway.watchLoadedDrivers())
        await recorder.reportGap('any writes through the copy of the driver that the script loaded');
      if (activity.hasUnwatchedClient)
        await recorder.reportGap('writes through a driver older than version 4');
    }
  }

  /**
   * Redirects the commands of the coming call to copies. A ping proves that the script's driver passes the
   * gateway.
   * @type {(program: Program, trial: import('./trial/redirect.js').Trial) => Promise<Redirect>}
   */
  async #beginTrial(program, trial) {
    const client = program.style === 'native' ? await this.native.clientFor(program.path) : this.client;
    const redirect = new Redirect(trial, this.ask, this.db && providerOf(this.db).bsonLibrary);
    this.activity.gateway.stages.trial = redirect;
    await client.db('admin').command({ ping: 1 });
    if (!redirect.hasSeenPing) await redirect.refuse('miri cannot see the commands of its driver');
    return redirect;
  }

  /**
   * Returns the stage that cuts and paces the writes of the coming call, if that is one of a background patch.
   * @param {Call} request
   */
  #backgroundStage({ background }) {
    const { activity, client, guard, step, target } = this;
    if (!background || !guard || !step || !target) return undefined;
    if (activity.hasUnwatchedClient && !activity.gateway.watch(client))
      throw new Error('a background patch needs a mongosh whose commands miri can see; run `miri doctor`');
    step.pace = new BackgroundPace(new Health(client, background.maxLagSeconds), this.ask);
    return new BackgroundStage({
      isIdempotent: background.isIdempotent,
      database: target.database,
      client,
      checkpoints: client.db(target.database).collection(target.state.checkpoints),
      step,
      codec: new Codec(providerOf(this.db).bsonLibrary),
      pace: step.pace,
      withCheckpoints: guard.withCheckpoints,
      annotate: activity.annotate,
      fail: activity.fail,
    });
  }

  /**
   * Runs a script's `test`, `up` or `down`.
   * @param {Call} request
   */
  async call(request) {
    const program = /** @type {Program} */ (this.programs.get(request.program));
    const isAtomic = Boolean(request.transaction);
    this.step = request.resume ? { isAtomic, resume: request.resume, backfills: [] } : undefined;
    if (request.fresh) await this.begin();
    const redirect = request.trial ? await this.#beginTrial(program, request.trial) : undefined;
    const isInBackfill = () => Boolean(this.guard?.backfills);
    const seen =
      request.export === 'up'
        ? new CommandLog(this.target?.state.checkpoints ?? '', isInBackfill)
        : undefined;
    this.activity.gateway.observer = seen?.note;
    // The tools that driver-style scripts were written for run them all in one environment, so their changes
    // to it stay.
    const endPreserving = program.style === 'native' ? this.snapshot?.preserveEnvironment() : undefined;
    this.activity.gateway.stages.background = this.#backgroundStage(request);
    const ran = await this.#runWithUndo(program, request);
    this.activity.gateway.stages.background = undefined;
    endPreserving?.();
    redirect?.close();
    this.activity.gateway.observer = undefined;
    // A plain script may have replaced globals that this process needs, such as `Buffer`.
    if (program.style === 'shell' && program.isPlain) this.snapshot?.restoreGlobals();
    /** @type {Outcome} */
    let outcome = {};
    if (ran.errors.length > 0) outcome = { failure: this.failure(request.program, ran) };
    else if (request.export === 'test') outcome = toCount(ran.value);
    const { warnings, hasWriteErrors, hasLeftWork } = ran;
    if (seen && this.activity.hasUnwatchedClient) seen.changedDocuments = true;
    const checkpointed = Boolean(this.step?.backfills.length);
    return { ...outcome, seen: seen?.summary(), warnings, hasWriteErrors, hasLeftWork, checkpointed };
  }

  /**
   * Runs the `test()` of independent scripts concurrently, and replies with their counts only. miri runs a
   * test that gave no count again by itself, so that a failure is never attributed to the wrong script.
   * @param {{ programs: string[] }} request
   */
  async probe({ programs }) {
    await this.begin();
    this.step = undefined;
    /** @type {Record<string, number | undefined>} */
    const counts = {};
    const tests = programs.map((id) => async () => {
      try {
        counts[id] = toCount(await invoke(await this.instantiate(id), 'test', false)).count;
      } catch {
        counts[id] = undefined;
      }
    });
    const provider = providerOf(this.db);
    const { errors, warnings } = await this.activity.run(() => runTogether(provider, tests));
    stopCombining(provider);
    return { counts: errors.length + warnings.length === 0 ? counts : {} };
  }

  /** Replies with the private parts of mongosh and its driver that do not work as miri expects. */
  async tryParts() {
    await this.clean();
    const value = await missingParts(this.shell, this.db, this.activity.gateway);
    this.seesCommands = !value.some(({ neededFor }) => neededFor.includes('undo'));
    return { value };
  }

  /** The application's model files, as far as miri has sent them. */
  #modelFiles() {
    const programs = [...this.programs].filter(([id]) => id.startsWith('model '));
    return programs.map(([, program]) => {
      const file = /** @type {import('./node/native.js').NativeProgram} */ (program);
      return { path: file.path, load: () => this.native.loadOnce(file) };
    });
  }

  /** Replies with the description of the models. The worker can serve no request after this one. */
  async describeModels() {
    goOffline();
    try {
      return { value: describeModels((await loadModels(this.#modelFiles())).models) };
    } catch (error) {
      return { failure: this.failure('', { errors: [error] }) };
    }
  }

  /**
   * Loads another tool's config file, and replies with its exports and the environment variables that it
   * read.
   * @param {{ program: string }} request
   */
  async evaluate(request) {
    const program = /** @type {import('./node/native.js').NativeProgram} */ (
      this.programs.get(request.program)
    );
    const watched = watchEnvironment();
    const ran = await this.activity.run(() => this.native.load(program));
    if (ran.errors.length > 0) return { failure: describeError(ran.errors) };
    return { value: { exports: JSON.parse(JSON.stringify(ran.value) ?? 'null'), ...watched() } };
  }
}

/**
 * @param {any} exports
 * @param {string} name
 * @param {boolean} optional whether the export may be missing, as in a plain script that does its work as it loads
 */
function invoke(exports, name, optional) {
  const owner = name in Object(exports) ? exports : exports?.default;
  if (typeof owner?.[name] === 'function') return owner[name]();
  if (optional) return undefined;
  throw new TypeError(`the export \`${name}\` is not a function`);
}

/**
 * Starts the worker. The promise never settles, which keeps mongosh from exiting.
 * @param {any} host the global object
 * @param {string | null} importer
 */
exports.main = (host, importer) => {
  const shell = importer ? standInShell() : host;
  // Older versions of mongosh run `--eval` in a REPL, whose domain would swallow the scripts' errors.
  /** @type {any} */ (process).domain?.exit();
  let turn = Promise.resolve();
  const line = channel.open(
    (
      /** @type {{ op: 'connect' | 'retarget' | 'define' | 'load' | 'call' | 'probe' | 'tryParts' | 'evaluate' | 'describeModels' }} */ request,
    ) => {
      turn = turn
        .then(() => worker[request.op](/** @type {any} */ (request)))
        .catch((error) => ({ failure: describeError([error]) }))
        .then((reply) => line.send({ reply }))
        // If the reply cannot be serialized, miri must still get one, or it would wait for ever.
        .catch(() =>
          line.send({ reply: { failure: { message: 'the worker could not describe what happened' } } }),
        );
    },
  );
  const worker = new Worker(shell, line, importer);
  line.send({ reply: { value: shell.version() } });
  return new Promise(() => {});
};
