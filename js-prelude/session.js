'use strict';
// Connects mongosh and gives scripts their globals. `miri shell` and `miri exec` need only this.

/**
 * @typedef {object} Target
 * @property {string} uri
 * @property {string} database
 * @property {Record<string, string>} env what scripts see as `__env`
 * @property {Record<string, string>} withheld proxy variables that mongosh itself must not obey
 */

/**
 * mongosh logs the arguments of database calls, and those may hold `__env` values.
 * @param {any} shell
 */
function muteLog(shell) {
  const bus = shell.config?._instanceState?.messageBus;
  if (!bus) return;
  const emit = bus.emit.bind(bus);
  const logged = /^(devtools-connect:|mongosh:(api-call|connect|error|evaluate-input|use|show))/;
  bus.emit = (/** @type {string} */ event, /** @type {unknown[]} */ ...data) =>
    logged.test(event) ? bus : emit(event, ...data);
}

/**
 * @param {any} shell
 * @param {Target} target
 */
exports.main = async (shell, target) => {
  muteLog(shell);
  shell.db = (await shell.connect(target.uri)).getSiblingDB(target.database);
  shell.__env = Object.freeze(Object.assign(new shell.Object(), target.env));
  Object.assign(process.env, target.withheld);
};
