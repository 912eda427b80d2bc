'use strict';
// A script's work outside the database that may still lead to writes: its `async` functions that
// nobody awaits, its file operations and its child processes.

const { getActiveResourcesInfo } = require('node:process');

/** How long such work may go on with no database call in flight. It may be waiting for ever. */
const PATIENCE_MS = 30_000;
const RESOURCES = new Set(['FSReqCallback', 'FSReqPromise', 'CloseReq', 'ProcessWrap']);

function countResources() {
  let count = 0;
  for (const kind of getActiveResourcesInfo()) if (RESOURCES.has(kind)) count += 1;
  return count;
}

class Background {
  /** @type {Set<object>} */
  #running = new Set();
  #abandonedResources = 0;

  /** @param {any} shell */
  constructor(shell) {
    // `async_tracking.rs` puts the calls of this into the scripts.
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

  /** Stops waiting for what is under way now. */
  abandon() {
    this.#running.clear();
    this.#abandonedResources = countResources();
  }
}

exports.Background = Background;
exports.PATIENCE_MS = PATIENCE_MS;
