'use strict';
// Connects mongosh and gives scripts their globals. `miri shell` and `miri exec` need no other file.

const { isatty } = require('node:tty');
const { stateOf } = require('./adapter/shell.js');

/**
 * @typedef {object} Target
 * @property {string} uri
 * @property {string} database
 * @property {string | null} clientDatabase what `client.db()` means, if that is not `database`
 * @property {boolean} useBigInt64 an option for the project's own driver
 * @property {string} environment
 * @property {Record<string, string>} env what scripts see as `__env`
 * @property {string | null} home the user's home folder, if miri started mongosh with another one
 * @property {Record<string, string>} withheld proxy variables that mongosh itself must not obey
 */

/**
 * Stops mongosh from logging database calls, because their arguments may hold `__env` values.
 * @param {any} shell
 */
function muteLog(shell) {
  const bus = stateOf(shell.config)?.messageBus;
  if (!bus) return;
  const emit = bus.emit.bind(bus);
  const logged = /^(devtools-connect:|mongosh:(api-call|connect|error|evaluate-input|use|show))/;
  bus.emit = (/** @type {string} */ event, /** @type {unknown[]} */ ...data) =>
    logged.test(event) ? bus : emit(event, ...data);
}

/**
 * Makes prompts fail when there is no terminal. mongosh would read the end of its input as an empty password.
 * @param {any} shell
 */
function refusePrompts(shell) {
  const listener = stateOf(shell.config)?.evaluationListener;
  if (!listener || isatty(0)) return;
  listener.onPrompt = async () => {
    throw new Error(
      'the script asks for input, as passwordPrompt() does, and has no terminal; ' +
        'pass the value in a MIRI_* variable, and read it from __env',
    );
  };
}

/**
 * @param {any} shell
 * @param {Target} target
 */
exports.connect = async (shell, target) => {
  shell.db = (await shell.connect(target.uri)).getSiblingDB(target.database);
};

/**
 * @param {any} shell
 * @param {Target} target
 */
exports.main = async (shell, target) => {
  if (target.home) process.env.HOME = target.home;
  muteLog(shell);
  refusePrompts(shell);
  await exports.connect(shell, target);
  exports.exposeVariables(shell, target);
  Object.assign(process.env, target.withheld);
};

/**
 * @param {any} shell
 * @param {Target} target
 */
exports.exposeVariables = (shell, target) => {
  shell.__env = Object.freeze(Object.assign(new shell.Object(), target.env));
};
