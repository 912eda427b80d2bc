'use strict';
// Tracks a script's work outside the database that may still lead to writes: `async` functions that nobody
// awaits, file operations and child processes.

const { getActiveResourcesInfo } = require('node:process');

/** miri waits this long for such work while no database call is in flight, since the work may never end. */
const PATIENCE_MS = 30_000;
const RESOURCES = new Set(['FSReqCallback', 'FSReqPromise', 'CloseReq', 'ProcessWrap']);

function countResources() {
  let count = 0;
  for (const kind of getActiveResourcesInfo()) if (RESOURCES.has(kind)) count += 1;
  return count;
}

class UnawaitedWork {
  /** @type {Set<object>} */
  #running = new Set();
  #abandonedResources = 0;

  /** @param {any} shell */
  constructor(shell) {
    // `async_tracking.rs` inserts a call of this function into the scripts' async functions.
    shell.__miriBeginAsync = () => {
      const end = () => void this.#running.delete(end);
      this.#running.add(end);
      return end;
    };
  }

  get isBusy() {
    const resources = countResources();
    this.#abandonedResources = Math.min(this.#abandonedResources, resources);
    return this.#running.size > 0 || resources > this.#abandonedResources;
  }

  /** Stops counting the work that is under way now. */
  abandon() {
    this.#running.clear();
    this.#abandonedResources = countResources();
  }
}

exports.UnawaitedWork = UnawaitedWork;
exports.PATIENCE_MS = PATIENCE_MS;
