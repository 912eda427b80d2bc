'use strict';
// Intercepts every command that mongosh or any copy of the driver sends, and passes it through the active
// stages.

const {
  appNameOf,
  connectionPrototypeOf,
  forgetReadDocuments,
  loadedConnectionPrototypes,
} = require('./driver.js');
const { Operation, takesCallback } = require('./operation.js');

/**
 * @typedef {object} Stage a handler that may change, delay or refuse a command before the server gets it
 * @property {(operation: Operation) => boolean} appliesTo
 * @property {(operation: Operation, forward: (operation: Operation) => Promise<any>) => Promise<any>} handle
 *   calls `forward` to send the command on
 */
/**
 * An observer sees each command as the script sent it, before any stage changes it.
 * @typedef {(operation: Operation, reply: Promise<any>) => void} Observer
 */

/** A command passes through the stages in this order. */
const ORDER = /** @type {const} */ (['batch', 'state', 'transaction', 'trial', 'background', 'undo']);

class Gateway {
  /** @type {Partial<Record<(typeof ORDER)[number], Stage>>} */
  stages = {};
  /** @type {Observer | undefined} */
  observer;
  /** The `appName` of miri's own clients, which tells them from clients that a script opens. */
  appName = '';
  /** @type {WeakSet<object>} */
  #watched = new WeakSet();
  /**
   * The latest of miri's own clients for each copy of the driver.
   * @type {WeakMap<object, any>}
   */
  #clients = new WeakMap();

  /**
   * Starts intercepting the commands of a client's driver.
   * @param {any} client a connected `MongoClient`
   * @returns {boolean} false if the driver is too old to be intercepted
   */
  watch(client) {
    const prototype = connectionPrototypeOf(client);
    if (!prototype) return false;
    if (appNameOf(client) === this.appName) this.#clients.set(prototype, client);
    this.#intercept(prototype);
    return true;
  }

  /** Intercepts the copies of the driver that scripts have loaded. Returns false if it found a new one. */
  watchLoadedDrivers() {
    return loadedConnectionPrototypes().filter((prototype) => this.#intercept(prototype)).length === 0;
  }

  /**
   * Runs miri's own commands, which skip the observer and every stage but the transaction.
   * @param {() => Promise<unknown>} work
   */
  async runInternal(work) {
    const { stages, observer } = this;
    [this.stages, this.observer] = [{ transaction: stages.transaction }, undefined];
    await work().finally(() => ([this.stages, this.observer] = [stages, observer]));
  }

  /**
   * Replaces the `command` method of a driver's `Connection` prototype. Returns false if that was done
   * before.
   * @param {any} prototype
   */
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
      forgetReadDocuments(args[3]);
      const reply = gateway.#forward(0, operation);
      gateway.observer?.(operation, reply);
      if (!takesCallback(originalCommand)) return reply;
      return void reply.then((answer) => args[3](undefined, answer), args[3]);
    };
    return true;
  }

  /**
   * Hands the command to the first stage from `position` on that applies to it, or else to the server.
   * @type {(position: number, operation: Operation) => Promise<any>}
   */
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
