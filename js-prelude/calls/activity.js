'use strict';
// Waits until all the work that a script's call started has ended, and collects the errors that the script
// did not see.

// A script may replace the global `performance`, so it is imported.
const { performance } = require('node:perf_hooks');
const { setImmediate: nextTurn, setTimeout: pause } = require('node:timers/promises');

const { isConnected, sessionsOf, watchRunCommand } = require('../adapter/driver.js');
const { Gateway } = require('../adapter/gateway.js');
const { IMPLICIT_AWAIT, providerOf, stateOf } = require('../adapter/shell.js');
const { UnawaitedWork, PATIENCE_MS } = require('./unawaited.js');
const { CallSites } = require('./call-sites.js');
const { Timers } = require('./timers.js');

/**
 * miri waits for a timeout that is due this soon after a script returns, since its callback may still write.
 */
const TIMER_GRACE_MS = 2000;

/**
 * Makes mongosh's rewritten code await a promise implicitly.
 * @template T
 * @param {Promise<T>} promise
 */
const markForImplicitAwait = (promise) => Object.defineProperty(promise, IMPLICIT_AWAIT, { value: true });

/**
 * Tells whether rewritten code would await a value implicitly.
 * @param {any} value
 */
const isPending = (value) => Boolean(value?.[IMPLICIT_AWAIT]);

class Activity {
  gateway = new Gateway();
  sites = new CallSites();
  /** This is true once a script has used a driver that is too old for the gateway to intercept. */
  hasUnwatchedClient = false;
  #inFlight = 0;
  /** @type {unknown[]} */
  #errors = [];
  /** @type {Set<string>} */
  #warnings = new Set();
  #hasWriteErrors = false;
  /** This is true if the call has ended while work that it started may still be going on. */
  #hasLeftWork = false;
  /** @type {Map<unknown, string>} */
  #notes = new Map();

  /** @type {Set<any>} */
  #clients = new Set();
  /** @type {WeakSet<object>} */
  #watchedPrototypes = new WeakSet();
  /** Stops waiting for the current call, whose promise may never settle after an uncaught error. */
  #abandon = () => {};

  /** @param {any} shell */
  constructor(shell) {
    process.on('unhandledRejection', (error) => this.#errors.push(error));
    process.on('uncaughtException', (error) => {
      this.#errors.push(error);
      this.#abandon();
    });
    /** @type {(name: string) => (code?: unknown) => never} */
    const refuse = (name) => (code) => {
      const error = new Error(`the script called ${name}(${code ?? ''}); a script ends by returning`);
      // The error is recorded here, in case the script catches it.
      this.#errors.push(error);
      this.#abandon();
      throw error;
    };
    shell.quit = refuse('quit');
    shell.exit = refuse('exit');
    process.exit = refuse('process.exit');
    const { sleep } = shell;
    shell.sleep = (/** @type {number} */ ms) => {
      this.timers.onStart?.();
      return this.implicitlyAwaited(sleep(ms));
    };
    this.timers = new Timers(shell);
    this.unawaited = new UnawaitedWork(shell);
  }

  /** Fails the call, whether or not the script catches the error. */
  fail = (/** @type {unknown} */ error) => void this.#errors.push(error);

  warn = (/** @type {string} */ message) => void this.#warnings.add(message);

  /**
   * Attaches a note to an error. The note is shown if that error ends the call.
   * @type {(error: unknown, note: string) => void}
   */
  annotate = (error, note) => void this.#notes.set(error, note);

  /**
   * @template T
   * @param {Promise<T>} promise
   * @returns {Promise<T>} a promise that still counts as unhandled if nobody awaits it
   */
  #track(promise) {
    this.#inFlight += 1;
    return promise.finally(() => (this.#inFlight -= 1));
  }

  /**
   * @template T
   * @param {Promise<T>} promise
   */
  implicitlyAwaited(promise) {
    return markForImplicitAwait(this.#track(promise));
  }

  /**
   * Tracks the calls of mongosh's service provider as well as those of its client. A call that waits for a
   * primary holds no connection, so the client's events do not show it.
   * @param {any} db
   */
  watchShell(db) {
    const provider = providerOf(db);
    const prototype = Object.getPrototypeOf(provider);
    this.watchClient(provider.mongoClient);
    if (this.#watchedPrototypes.has(prototype)) return;
    this.#watchedPrototypes.add(prototype);
    const { rs, sh } = stateOf(db).context;
    for (const instance of [db, db.getMongo(), db.getCollection('any'), rs, sh]) this.sites.watch(instance);
    const activity = this;
    for (const [name, { value: method }] of Object.entries(Object.getOwnPropertyDescriptors(prototype))) {
      if (typeof method !== 'function' || name === 'constructor') continue;
      prototype[name] = function (/** @type {unknown[]} */ ...args) {
        if (this.mongoClient) activity.watchClient(this.mongoClient);
        const result = method.apply(this, args);
        return result instanceof Promise ? activity.#track(result) : result;
      };
    }
  }

  /**
   * Counts each connection that a driver's `MongoClient` has checked out as a call in flight.
   * @param {any} client
   */
  watchClient(client) {
    if (this.#clients.has(client)) return;
    this.#clients.add(client);
    this.hasUnwatchedClient ||= !this.gateway.watch(client) && isConnected(client);
    // Behind a load balancer an open cursor keeps its connection, which would look busy for ever.
    if (!client.options?.loadBalanced) {
      let held = 0;
      // A connection that was checked out before the watch began must not be subtracted when it returns.
      const change = (/** @type {number} */ by) => () => {
        if (held + by < 0) return;
        held += by;
        this.#inFlight += by;
      };
      client.on('connectionCheckOutStarted', change(1));
      client.on('connectionCheckOutFailed', change(-1)).on('connectionCheckedIn', change(-1));
    }
    watchRunCommand(client, (reply) => {
      const errors = reply?.writeErrors ?? [];
      if (errors.length === 0) return;
      this.#hasWriteErrors = true;
      this.warn(`a command returned writeErrors without throwing (${errors.length}): ${errors[0].errmsg}`);
    });
  }

  /**
   * Runs `work`, then waits for what it started and did not await.
   * @param {() => Promise<unknown>} work
   */
  async run(work) {
    let value;
    try {
      const abandoned = new Promise((resolve) => (this.#abandon = () => resolve(undefined)));
      value = await Promise.race([work(), abandoned]);
    } catch (error) {
      this.#errors.unshift(error);
    }
    await this.#settle();
    await this.#abortTransactions();
    const errors = [...new Set(this.#errors.splice(0))];
    const [note, hasWriteErrors] = [this.#notes.get(errors[0]), this.#hasWriteErrors];
    const outcome = {
      value,
      errors,
      note,
      warnings: [...this.#warnings],
      hasWriteErrors,
      hasLeftWork: this.#hasLeftWork,
    };
    this.#hasLeftWork = false;
    this.#warnings.clear();
    this.#notes.clear();
    this.#hasWriteErrors = false;
    return outcome;
  }

  /**
   * Waits until nothing is in flight. The end of one database call may start the next, so it takes two idle
   * turns of the event loop in a row.
   */
  async #settle() {
    let deadline;
    for (let quiet = 0, lastCall = performance.now(); quiet < 2 || this.#inFlight > 0;) {
      if (this.#inFlight > 0) lastCall = performance.now();
      const isAtWork = this.#waitsForUnawaitedWork(lastCall);
      if (!isAtWork) deadline ??= performance.now() + TIMER_GRACE_MS;
      // An async function that is still running may be waiting for a timeout of any length.
      const { cancelled, waiting } = this.timers.cancelAfter(
        (isAtWork ? undefined : deadline) ?? Number.MAX_VALUE,
      );
      if (cancelled > 0) this.warn('a timer was left open, and miri cancelled it');
      const isBusy = isAtWork || this.#inFlight + waiting > 0;
      quiet = isBusy ? 0 : quiet + 1;
      await (isBusy ? pause(1) : nextTurn());
    }
  }

  /**
   * Tells whether to go on waiting for work that nobody awaits. `lastCall` is when a database call was last in
   * flight.
   * @param {number} lastCall
   */
  #waitsForUnawaitedWork(lastCall) {
    if (!this.unawaited.isBusy) return false;
    const hasFailed = this.#errors.length > 0;
    if (!hasFailed && performance.now() - lastCall < PATIENCE_MS) return true;
    if (!hasFailed) this.warn('work that nobody awaits has not ended, and may yet write');
    this.unawaited.abandon();
    this.#hasLeftWork = true;
    return false;
  }

  async #abortTransactions() {
    const sessions = [];
    for (const client of this.#clients) sessions.push(...sessionsOf(client));
    for (const session of sessions) {
      if (!session.inTransaction()) continue;
      this.#errors.push(new Error('a transaction was left open, so its writes were not committed'));
      await session.abortTransaction().catch(() => {});
    }
  }
}

exports.Activity = Activity;
exports.isPending = isPending;
exports.markForImplicitAwait = markForImplicitAwait;
