'use strict';
// Decides how large a background patch's next batch is, and when it may start.

const { setTimeout: pause } = require('node:timers/promises');

/**
 * What one batch did.
 * @typedef {object} Batch
 * @property {number} documents how many documents it matched
 * @property {number} [scanned] the size of its range, if it had one
 * @property {string} [clockBeforeCommit] the cluster time, which shows whether others write too
 * @property {string} [clockAfterCommit]
 */

/** @typedef {{ isPaused: boolean, maxRate: number | null, isBesideDeploy?: boolean }} Orders */

const FIRST_SIZE = 100;
const MAX_SIZE = 20_000;

/** The time that a batch should take, and the rest after it as a multiple of that time. */
const ALONE = { batchMs: 150, rest: 0 };
const BESIDE_OTHERS = { batchMs: 40, rest: 3 };

/** Once its own writes take this many times as long as at their best, the patch rests more, up to `MAX_REST`. */
const SLOWDOWN = 2;
const MAX_REST = 5;

/** miri is asked for its orders at least this often, so that a pause or a new rate soon takes effect. */
const ORDERS_MS = 100;

/** @type {(average: number, value: number) => number} */
const smoothed = (average, value) => average + (value - average) / 5;

class BackgroundPace {
  /** The number of `_id`s that the next range should span. */
  size = FIRST_SIZE;

  /** @type {Orders} */
  #orders = { isPaused: false, maxRate: null };
  #askedAt = -Infinity;
  #progress = { label: '', done: 0, total: 0 };
  /** The earliest start of the next batch, by the rate and by the rest. */
  #dueAt = 0;
  #restedAt = 0;
  /** The share of recent batches during which another client wrote. */
  #company = 0;
  #lastClock = '';
  /** The recent milliseconds for each document, and the lowest that this average has been. */
  #cost = { recent: 0, best: Infinity };

  /**
   * @param {{ obstacle: () => Promise<string | undefined> }} health
   * @param {(question: object) => Promise<Orders>} ask
   */
  constructor(health, ask) {
    this.health = health;
    this.ask = ask;
  }

  /** @type {(label: string, done: number, total: number) => void} */
  report(label, done, total) {
    // Another write has another cost for each document.
    if (label !== this.#progress.label || done < this.#progress.done)
      this.#cost = { recent: 0, best: Infinity };
    this.#progress = { label, done, total };
  }

  /** The most documents that one batch may write at the present rate. */
  async mostAtOnce() {
    await this.#fetchOrders(undefined);
    return Math.ceil((this.#orders.maxRate ?? Infinity) / 4);
  }

  /** @param {number} size that of a range which has failed */
  shrinkBelow(size) {
    this.size = Math.max(1, Math.floor(Math.min(size, this.size) / 4));
  }

  /**
   * Waits until a batch may start, runs it, and learns from it.
   * @param {() => Promise<Batch>} work
   */
  async batch(work) {
    await this.#admit();
    const started = performance.now();
    const batch = await work();
    const [ended, { maxRate, isBesideDeploy }] = [performance.now(), this.#orders];

    if (batch.clockAfterCommit) {
      this.#company = smoothed(this.#company, Number(batch.clockBeforeCommit !== this.#lastClock));
      this.#lastClock = batch.clockAfterCommit;
    }
    // A deploy mostly reads, which the cluster time does not show.
    const { batchMs, rest } = this.#company > 0.6 || isBesideDeploy ? BESIDE_OTHERS : ALONE;
    const restMs =
      (ended - started) * Math.min(MAX_REST, rest + this.#restForLatency(batch, ended - started));
    this.#restedAt = Math.max(this.#restedAt, ended) + restMs;
    // A little lost time may be made up, since timers fire late.
    if (maxRate)
      this.#dueAt = Math.max(this.#dueAt, started - ORDERS_MS) + (batch.documents * 1000) / maxRate;

    if (batch.scanned === undefined) return;
    const byTime = batch.scanned * (batchMs / Math.max(1, ended - started));
    const byRate = ((maxRate ?? Infinity) / 4) * (batch.scanned / Math.max(1, batch.documents));
    // A range that ended early, at another type of `_id`, says nothing against the present size.
    const wanted = batch.scanned < this.size && ended - started < batchMs ? this.size : byTime;
    // On a slow link a batch is mostly round trips, which a smaller one would not shorten.
    const least = Math.min(FIRST_SIZE, this.size * 2);
    this.size = Math.ceil(Math.min(Math.max(wanted, least), this.size * 2, byRate, MAX_SIZE));
  }

  /** @type {(batch: Batch, ms: number) => number} */
  #restForLatency({ documents, scanned = 0 }, ms) {
    // To pass a document costs far less than to write it, and the round trips cost about as much as 100 writes.
    const cost = ms / (documents + scanned / 20 + 100);
    const recent = this.#cost.recent === 0 ? cost : smoothed(this.#cost.recent, cost);
    // The best is slowly forgotten, or a lasting change of the documents would slow the patch for ever.
    const best = Math.min(recent, this.#cost.best * 1.01);
    this.#cost = { recent, best };
    return recent > best * SLOWDOWN ? recent / best - 1 : 0;
  }

  async #admit() {
    /** @type {string | undefined} */
    let waitsFor;
    for (;;) {
      await this.#fetchOrders(waitsFor);
      const before = waitsFor;
      waitsFor = this.#orders.isPaused ? undefined : await this.health.obstacle();
      const isHeld = this.#orders.isPaused || waitsFor !== undefined;
      const wait = isHeld ? ORDERS_MS : Math.max(this.#dueAt, this.#restedAt) - performance.now();
      if (before !== waitsFor) this.#askedAt = -Infinity;
      // Timers are too coarse for shorter waits, which add up until they are worth one.
      if (wait < 2) break;
      await pause(Math.min(wait, ORDERS_MS));
    }
    this.size = Math.min(this.size, this.#lastClock ? Infinity : await this.mostAtOnce());
  }

  /**
   * Tells miri how far the patch has come. No batch is under way at this point, so here miri stops a runner.
   * @param {string | undefined} waitsFor
   */
  async #fetchOrders(waitsFor) {
    if (performance.now() - this.#askedAt < ORDERS_MS) return;
    const orders = await this.ask({ op: 'pace', ...this.#progress, waitsFor });
    if (orders.maxRate !== this.#orders.maxRate) this.#dueAt = 0;
    [this.#orders, this.#askedAt] = [orders, performance.now()];
  }
}

exports.BackgroundPace = BackgroundPace;
