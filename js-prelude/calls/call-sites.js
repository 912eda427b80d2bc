'use strict';
// Records where the script made each database call, and links that place to the call's error. The stack of a
// server error begins inside the driver, so it does not show the script's line.

const { EventEmitter } = require('node:events');
const { SINGLE_WRITES } = require('../adapter/driver.js');
const { IMPLICIT_AWAIT, SHELL_CLASS } = require('../adapter/shell.js');

/** These cursor methods run for each document, so their errors reuse the site that opened the cursor. */
const STEPS = new Set(['next', 'tryNext', 'hasNext']);

/**
 * A site is a captured stack. It is cheap, because V8 formats the text only when it is read.
 * @typedef {{ stack?: string }} Site
 */

function here() {
  /** @type {Site} */
  const site = {};
  Error.captureStackTrace(site);
  return site;
}

class CallSites {
  /** @type {WeakSet<object>} */
  #watchedPrototypes = new WeakSet([Object.prototype, EventEmitter.prototype]);
  /** @type {WeakMap<object, Site>} */
  #opened = new WeakMap();
  /** @type {WeakMap<any, Site[]>} */
  #failed = new WeakMap();
  /** @type {WeakSet<any>} */
  #blamed = new WeakSet();
  /**
   * While writes are batched, this has the sites of the single write that is on its way to the driver.
   * @type {Site[] | undefined}
   */
  ofWrite;

  /**
   * Wraps the methods of an instance's class and of its base classes, which belong to the shell or a driver.
   * @param {object} instance
   */
  watch(instance) {
    const next = Object.getPrototypeOf;
    for (let owner = next(instance); owner && !this.#watchedPrototypes.has(owner); owner = next(owner)) {
      this.#watchedPrototypes.add(owner);
      for (const name of [...Object.getOwnPropertyNames(owner), Symbol.asyncIterator]) {
        const { value: method } = Object.getOwnPropertyDescriptor(owner, name) ?? {};
        if (typeof method !== 'function' || /^(_|constructor$|help$)/.test(String(name))) continue;
        const wrapper = Object.defineProperties(
          this.#wrap(name, method),
          Object.getOwnPropertyDescriptors(method),
        );
        Reflect.defineProperty(owner, name, { value: wrapper });
      }
    }
  }

  /** @type {(name: string | symbol, method: Function) => Function} */
  #wrap(name, method) {
    const sites = this;
    const [isStep, isWrite] = [STEPS.has(String(name)), SINGLE_WRITES.includes(String(name))];
    return {
      /** @param {unknown[]} args */
      wrapper(...args) {
        const ofWrite = isWrite && sites.ofWrite ? here() : undefined;
        if (ofWrite) sites.ofWrite?.push(ofWrite);
        const result = method.apply(this, args);
        if (result instanceof Promise)
          return sites.follow(result, ofWrite || (isStep && sites.#opened.get(this)) || here());
        if (name !== Symbol.asyncIterator) return sites.#adopt(result, undefined);
        const [step, site] = [result.next.bind(result), sites.#opened.get(this) ?? here()];
        result.next = () => sites.follow(step(), site);
        return result;
      },
    }.wrapper;
  }

  /**
   * Watches a cursor, a session or the like that a call has returned.
   * @param {any} value
   * @param {Site | undefined} site
   */
  #adopt(value, site) {
    const prototype = typeof value === 'object' && value !== null ? Object.getPrototypeOf(value) : undefined;
    const isCursor = typeof prototype?.tryNext === 'function';
    if (isCursor || prototype?.[SHELL_CLASS]) this.watch(value);
    if (isCursor && !this.#opened.has(value)) this.#opened.set(value, site ?? here());
    return value;
  }

  /**
   * Returns a promise like the given one, and links its error to `site`.
   * @template T
   * @param {Promise<T>} promise
   * @returns {Promise<T>}
   */
  follow(promise, site = here()) {
    const followed = promise.then(
      (value) => this.#adopt(value, site),
      (error) => {
        if (error === Object(error) && !this.#blamed.has(error))
          this.#failed.set(error, [...this.of(error), site]);
        throw error;
      },
    );
    return IMPLICIT_AWAIT in promise
      ? Object.defineProperty(followed, IMPLICIT_AWAIT, { value: true })
      : followed;
  }

  /** Returns the sites of the single write that has just reached the driver. */
  takeOfWrite() {
    return this.ofWrite?.length ? this.ofWrite.splice(0).slice(-2) : [here()];
  }

  /**
   * Links an error to the write that caused it, and not to the later call that throws it.
   * @type {(error: unknown, sites: Site[]) => void}
   */
  blame(error, sites) {
    if (error !== Object(error)) return;
    this.#failed.set(error, sites);
    this.#blamed.add(error);
  }

  /**
   * The stack of a blamed error shows the later call that happened to send the write, so it must not be used.
   * @param {unknown} error
   */
  isBlamed(error) {
    return this.#blamed.has(error);
  }

  /**
   * Returns the sites of the calls that an error passed through, the innermost first.
   * @param {unknown} error
   */
  of(error) {
    return this.#failed.get(error) ?? [];
  }
}

exports.CallSites = CallSites;
