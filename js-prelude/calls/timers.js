'use strict';
// Tracks the timers that scripts start, so that none fires during a later script's step.

const { performance } = require('node:perf_hooks');
const timers = require('node:timers');
const promises = require('node:timers/promises');

class Timers {
  /**
   * The time at which each timer is due, which is `Infinity` for an interval.
   * @type {Map<any, number>}
   */
  #open = new Map();
  /**
   * This is called whenever a script starts a timer.
   * @type {(() => void) | undefined}
   */
  onStart;

  /** @param {any} shell */
  constructor(shell) {
    /** @type {(start: Function, repeats: boolean) => any} */
    const watched = (start, repeats) => {
      const wrapper = (/** @type {unknown} */ callback, ms = 0, /** @type {unknown[]} */ ...args) => {
        this.onStart?.();
        const timer = start(callback, ms, ...args);
        this.#open.set(timer, repeats ? Infinity : performance.now() + ms);
        return timer;
      };
      // The prototype keeps `util.promisify(setTimeout)` working.
      return Object.setPrototypeOf(wrapper, start);
    };
    const own = {
      setTimeout: watched(timers.setTimeout, false),
      setInterval: watched(timers.setInterval, true),
    };
    Object.assign(shell, own);
    /** @type {(ms?: number, value?: unknown, options?: object) => Promise<unknown>} */
    const wait = (ms, value, options) =>
      options
        ? promises.setTimeout(ms, value, options)
        : new Promise((resolve) => own.setTimeout(resolve, ms, value));
    /**
     * The tracking versions of Node's timer modules, which scripts get from `require`.
     * @type {Map<string, object>}
     */
    this.modules = new Map(
      Object.entries({ timers: { ...timers, ...own }, 'timers/promises': { ...promises, setTimeout: wait } }),
    );
  }

  /**
   * Cancels the timers that are not due by `deadline`.
   * @param {number} deadline
   */
  cancelAfter(deadline) {
    let cancelled = 0;
    for (const [timer, due] of this.#open) {
      if (!timer._destroyed && due <= deadline) continue;
      if (!timer._destroyed) cancelled += 1;
      clearTimeout(timer);
      this.#open.delete(timer);
    }
    return { cancelled, waiting: this.#open.size };
  }
}

exports.Timers = Timers;
