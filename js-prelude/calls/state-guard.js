'use strict';
// Hides miri's own collections from scripts, and refuses writes to them. A loop over all collections would
// otherwise rewrite miri's records, and the next sync would run every patch again.

const { mayWrite, nameOf, writtenBy } = require('../adapter/commands.js');

/** @typedef {import('../adapter/operation.js').Operation} Operation */
/**
 * @typedef {object} StateNames
 * @property {string} records the collection that records which patches have run
 * @property {string} endings a regular expression for the suffixes that miri's other collections add to `records`
 * @property {string} projects the collection that lists the `records` of every project in the database
 * @property {string} checkpoints
 * @property {string[]} unlisted more collections that a listing leaves out
 */

/** @param {string} text */
const escaped = (text) => text.replace(/[^\w]/g, '\\$&');

class StateGuard {
  /** The number of running backfills. They write their checkpoints through the script's client. */
  backfills = 0;
  /**
   * The `records` collection of this project, and those of the other projects that the last listing found.
   * @type {string[]}
   */
  #records;

  /** @param {{ database: string, state: StateNames }} target */
  constructor(target) {
    this.target = target;
    this.#records = [target.state.records];
  }

  /**
   * Lets `work` write checkpoints.
   * @type {<T>(work: () => Promise<T>) => Promise<T>}
   */
  withCheckpoints = (work) => {
    this.backfills += 1;
    return work().finally(() => (this.backfills -= 1));
  };

  #pattern() {
    const { endings, projects } = this.target.state;
    return `(${this.#records.map(escaped).join('|')})(${endings})?|${escaped(projects)}`;
  }

  /** @param {Operation} operation */
  #forbidden({ database, command }) {
    const { state, database: target } = this.target;
    const isOwn = (/** @type {string} */ name) =>
      (name === state.projects || this.#records.some((records) => name.startsWith(records))) &&
      new RegExp(`^(${this.#pattern()})$`).test(name) &&
      !(name === state.checkpoints && this.backfills > 0);
    return writtenBy(database, command).find((at) => at.database === target && isOwn(String(at.collection)));
  }

  /** @param {Operation} operation */
  appliesTo(operation) {
    if (nameOf(operation.command) === 'listcollections')
      return operation.database === this.target.database && Boolean(operation.client);
    return mayWrite(operation.command) && Boolean(operation.client && this.#forbidden(operation));
  }

  /** @type {import('../adapter/gateway.js').Stage['handle']} */
  async handle(operation, forward) {
    if (mayWrite(operation.command))
      throw new Error(
        `${this.#forbidden(operation)?.collection} holds miri's own state, so a script cannot write to it`,
      );
    const { records, projects, unlisted } = this.target.state;
    const outside = operation.with({ options: {} });
    const others = await outside
      .run(operation.database, { distinct: projects, key: '_id' })
      .catch(() => undefined);
    this.#records = [records, ...(others?.values ?? []).map(String)];
    const hidden = new RegExp(`^(${[this.#pattern(), ...unlisted.map(escaped)].join('|')})$`);
    const filter = { $and: [operation.command.filter ?? {}, { name: { $not: hidden } }] };
    return forward(operation.with({ command: { ...operation.command, filter } }));
  }
}

exports.StateGuard = StateGuard;
