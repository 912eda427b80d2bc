'use strict';
// Serves miri's requests, one at a time, until miri ends the process.

const { Activity } = require('./calls/activity.js');
const { backfill } = require('./backfill/backfill.js');
const channel = require('./calls/channel.js');
const { describeError, toCount } = require('./calls/describe.js');
const { watchEnvironment } = require('./node/environment.js');
const { instantiate } = require('./mongosh/modules.js');
const { NativeLoader } = require('./node/native.js');
const { Units } = require('./mongosh/units.js');
const session = require('./session.js');

/** @typedef {import('./mongosh/modules.js').ShellProgram | import('./node/native.js').NativeProgram} Program */
/** @typedef {{ count?: number, failure?: import('./calls/describe.js').Failure }} Outcome */

const CONCURRENT_TESTS = 8;

class Worker {
  /** @type {Map<string, Program>} */
  programs = new Map();
  /** The script whose step is under way, with the `db` that its top level left. */
  current = { exports: /** @type {any} */ (undefined), db: /** @type {any} */ (undefined) };
  /** @type {any} */
  db;
  /** @type {import('./backfill/backfill.js').Step | undefined} */
  step;

  /**
   * @param {any} shell
   * @param {Record<string, string>} files
   * @param {(message: object) => void} send
   */
  constructor(shell, files, send) {
    this.shell = shell;
    this.send = send;
    this.units = new Units(shell);
    this.activity = new Activity(shell);
    this.native = new NativeLoader(files['node/loader-hooks.mjs'], this.activity);
  }

  /** @param {import('./session.js').Target & { checkpoints: string, transactions: boolean }} target */
  async connect(target) {
    await session.main(this.shell, target);
    this.db = this.shell.db;
    this.activity.watchShell(this.db);
    this.activity.commands.ignored = target.checkpoints;
    this.native.useTarget(target, this.db);
    const { send } = this;
    const home = { ...target, db: this.db, send, warn: this.activity.warn };
    this.shell.miri = Object.freeze({
      backfill: (/** @type {any} */ options) =>
        this.activity.implicitlyAwaited(backfill(options, this.shell.db, home, this.step)),
    });
    return {};
  }

  /** @param {{ programs: Record<string, Program>, units: import('./mongosh/units.js').Unit[] }} batch */
  async define({ programs, units }) {
    await this.units.compile(units);
    for (const [id, program] of Object.entries(programs)) this.programs.set(id, program);
    this.native.prepare(Object.values(programs).filter((program) => program.style === 'native'));
    return {};
  }

  /** @param {string} id of a shell program */
  instantiate(id) {
    const program = /** @type {import('./mongosh/modules.js').ShellProgram} */ (this.programs.get(id));
    return instantiate(program, this.units, this.activity.timers.modules);
  }

  /** @param {{ program: string }} request */
  async load({ program }) {
    this.useDb(this.db);
    this.step = undefined;
    const { errors } = await this.activity.run(() => this.instantiate(program));
    return errors.length > 0 ? { failure: describeError(errors) } : {};
  }

  /** @param {any} db */
  useDb(db) {
    // Assigning makes mongosh fetch the server's details again.
    if (this.shell.db !== db) this.shell.db = db;
  }

  /** @param {{ program: string, export: string, fresh: boolean, resume: string | null }} request */
  async call(request) {
    const program = /** @type {Program} */ (this.programs.get(request.program));
    this.step = request.resume ? { resume: request.resume, backfills: [] } : undefined;
    if (request.export === 'up') this.activity.commands.begin();
    const { value, errors, warnings } = await this.activity.run(async () => {
      if (program.style === 'native') return this.native.call(program, request.export);
      if (request.fresh) {
        this.useDb(this.db);
        this.current = {
          exports: await this.instantiate(request.program),
          db: this.shell.db,
        };
      }
      this.useDb(this.current.db);
      return invoke(this.current.exports, request.export, program.isPlain);
    });
    this.units.restoreGlobals();
    const file = program.style === 'native' && !program.source ? program.path : undefined;
    /** @type {Outcome} */
    let outcome = {};
    if (errors.length > 0) outcome = { failure: describeError(errors, file) };
    else if (request.export === 'test') outcome = toCount(value);
    const seen = this.activity.commands.end();
    return { ...outcome, seen, warnings, checkpointed: Boolean(this.step?.backfills.length) };
  }

  /**
   * Runs the `test()` of isolated scripts side by side. Only counts come back: miri runs any other
   * alone, where a failure cannot be put down to the wrong script.
   * @param {{ programs: string[] }} request
   */
  async probe({ programs }) {
    this.useDb(this.db);
    this.step = undefined;
    /** @type {Record<string, number | undefined>} */
    const counts = {};
    const queue = programs.values();
    const lane = async () => {
      for (const id of queue) {
        try {
          counts[id] = toCount(await invoke(await this.instantiate(id), 'test', false)).count;
        } catch {
          counts[id] = undefined;
        }
      }
    };
    const { errors, warnings } = await this.activity.run(() =>
      Promise.all(Array.from({ length: CONCURRENT_TESTS }, lane)),
    );
    return { counts: errors.length + warnings.length === 0 ? counts : {} };
  }

  /** @param {{ program: string }} request */
  async evaluate(request) {
    const program = /** @type {import('./node/native.js').NativeProgram} */ (
      this.programs.get(request.program)
    );
    const watched = watchEnvironment();
    const { value, errors } = await this.activity.run(() => this.native.load(program));
    if (errors.length > 0) return { failure: describeError(errors, program.path) };
    return { value: { exports: JSON.parse(JSON.stringify(value) ?? 'null'), ...watched() } };
  }
}

/**
 * @param {any} exports
 * @param {string} name
 * @param {boolean} optional a plain script has done its work by loading, unless it exports `up`
 */
function invoke(exports, name, optional) {
  const owner = name in Object(exports) ? exports : exports?.default;
  if (typeof owner?.[name] === 'function') return owner[name]();
  if (optional) return undefined;
  throw new TypeError(`the export \`${name}\` is not a function`);
}

/**
 * @param {any} shell
 * @param {unknown} _
 * @param {Record<string, string>} files
 */
exports.main = (shell, _, files) => {
  // Older versions of mongosh run `--eval` in a REPL, whose domain would swallow the scripts' errors.
  /** @type {any} */ (process).domain?.exit();
  let turn = Promise.resolve();
  const send = channel.open(
    (/** @type {{ op: 'connect' | 'define' | 'load' | 'call' | 'probe' | 'evaluate' }} */ request) => {
      turn = turn
        .then(() => worker[request.op](/** @type {any} */ (request)))
        .catch((error) => ({ failure: describeError([error]) }))
        .then((reply) => send({ reply }));
    },
  );
  const worker = new Worker(shell, files, send);
  send({ reply: { value: shell.version() } });
  return new Promise(() => {});
};
