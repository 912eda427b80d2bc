'use strict';
// The one point through which every command passes, below the shell and every copy of the driver.

const { appNameOf, connectionPrototypeOf, loadedConnectionPrototypes } = require('./driver.js');
const { Operation, takesCallback } = require('./operation.js');

/**
 * @typedef {object} Stage something that stands between a script's command and the server
 * @property {(operation: Operation) => boolean} appliesTo
 * @property {(operation: Operation, forward: (operation: Operation) => Promise<any>) => Promise<any>} handle
 */
/** @typedef {(operation: Operation, reply: Promise<any>) => void} Observer sees each command as the script sent it */

/** A command meets the stages in this order. */
const ORDER = /** @type {const} */ (['state', 'transaction', 'trial', 'undo']);

class Gateway {
  /** @type {Partial<Record<(typeof ORDER)[number], Stage>>} */
  stages = {};
  /** @type {Observer | undefined} */
  observer;
  /** The run's clients have it, and those that a script opens do not. */
  appName = '';
  /** @type {WeakSet<object>} */
  #watched = new WeakSet();
  /** @type {WeakMap<object, any>} the run's last client of each driver */
  #clients = new WeakMap();

  /**
   * @param {any} client a connected `MongoClient`
   * @returns {boolean} false if its driver is too old for that
   */
  watch(client) {
    const prototype = connectionPrototypeOf(client);
    if (!prototype) return false;
    if (appNameOf(client) === this.appName) this.#clients.set(prototype, client);
    this.#intercept(prototype);
    return true;
  }

  /** Watches the copies of the driver that scripts have loaded. False if one was not watched before. */
  watchLoadedDrivers() {
    return loadedConnectionPrototypes().filter((prototype) => this.#intercept(prototype)).length === 0;
  }

  /** @param {() => Promise<unknown>} work whose commands are miri's own, and meet only a transaction */
  async runInternal(work) {
    const { stages, observer } = this;
    [this.stages, this.observer] = [{ transaction: stages.transaction }, undefined];
    await work().finally(() => ([this.stages, this.observer] = [stages, observer]));
  }

  /** @param {any} prototype of a driver's `Connection` */
  #intercept(prototype) {
    if (this.#watched.has(prototype)) return false;
    this.#watched.add(prototype);
    const [gateway, originalCommand] = [this, prototype.command];
    prototype.command = function (/** @type {any[]} */ ...args) {
      const client = args[2]?.session?.client ?? gateway.#clients.get(prototype);
      const operation = new Operation(
        this,
        originalCommand,
        args,
        appNameOf(client) === gateway.appName ? client : undefined,
      );
      // A monitor's streaming `hello` calls back many times, which a promise cannot pass on.
      if (args[2]?.exhaustAllowed) return originalCommand.apply(this, args);
      const reply = gateway.#forward(0, operation);
      gateway.observer?.(operation, reply);
      if (!takesCallback(originalCommand)) return reply;
      return void reply.then((answer) => args[3](undefined, answer), args[3]);
    };
    return true;
  }

  /** @type {(position: number, operation: Operation) => Promise<any>} */
  #forward(position, operation) {
    try {
      for (let at = position; at < ORDER.length; at += 1) {
        const stage = this.stages[ORDER[at]];
        if (stage?.appliesTo(operation))
          return stage.handle(operation, (next) => this.#forward(at + 1, next));
      }
      return operation.send();
    } catch (error) {
      return Promise.reject(error);
    }
  }
}

exports.Gateway = Gateway;
