'use strict';
// miri's API for Node.js. Each call starts the binary, and writes the arguments to its stdin, where other users of the
// machine cannot see a URI.

const { spawn } = require('node:child_process');
const { once } = require('node:events');
const { createInterface } = require('node:readline');
const { binaryPath } = require('./binary.js');

/** @typedef {import('./index.d.ts').CallOptions & { patch?: string, [option: string]: unknown }} Options */

/** The command worked, and found something that needs attention. */
const FOUND_SOMETHING = 3;
const BAD_INPUT = 2;
const STOPPED = 130;

class MiriError extends Error {
  name = 'MiriError';

  /**
   * @param {{ kind: string, message: string, details?: string[], hint?: string | null, group?: string, name?: string }} error
   * @param {number} exitCode
   * @param {object} [report] what the command had done before it failed
   */
  constructor({ kind, message, details = [], hint = null, group, name }, exitCode, report = {}) {
    super([message, ...details, ...(hint ? [`hint: ${hint}`] : [])].join('\n  '));
    Object.assign(this, { kind, exitCode, details, hint, script: name && { group, name }, report });
  }
}

/** @type {(options: Record<string, unknown>) => string[]} */
function flagsOf(options) {
  // An unset variable must not lead to the database of `.mirirc`, or to the default one.
  for (const name of ['db', 'env', 'database']) {
    if (name in options && !options[name]) {
      throw new MiriError({ kind: 'input', message: `the option \`${name}\` has no value` }, BAD_INPUT);
    }
  }
  return Object.entries(options).flatMap(([name, value]) => {
    const flag = `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
    if (name === 'undo' && value === false) return ['--no-undo'];
    if (value === undefined || value === false) return [];
    return value === true ? [flag] : [value].flat().map((each) => `${flag}=${each}`);
  });
}

/** @type {(text: string) => any} */
function parsed(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** @type {(command: string, options?: Options) => Promise<object>} */
async function run(command, given = {}) {
  if (typeof given !== 'object') {
    throw new MiriError(
      { kind: 'input', message: `${command}() takes an object, such as { db: uri }` },
      BAD_INPUT,
    );
  }
  const { cwd, signal, onEvent, patch, ...options } = given;
  const words = [command, '--json', ...flagsOf(options), ...(patch === undefined ? [] : ['--', patch])];
  if (signal?.aborted) throw new MiriError({ kind: 'stopped', message: 'stopped before it began' }, STOPPED);

  const miri = spawn(binaryPath(), ['--embedded'], { cwd });
  // The end of stdin stops miri in good order. So does the death of this process.
  const stop = () => void miri.stdin.end();
  signal?.addEventListener('abort', stop);
  miri.stdin.on('error', stop).write(`${JSON.stringify(words)}\n`);

  let [output, otherLines] = ['', ''];
  /** @type {unknown[]} */
  const listenerErrors = [];
  miri.stdout.setEncoding('utf8').on('data', (text) => (output += text));
  createInterface(miri.stderr).on('line', (line) => {
    const event = parsed(line);
    if (!event?.type) return void (otherLines += `${line}\n`);
    try {
      Promise.resolve(onEvent?.(event)).catch((error) => listenerErrors.push(error));
    } catch (error) {
      listenerErrors.push(error);
    }
  });

  const [exitCode, killedBy] = await once(miri, 'close')
    .catch((cause) => {
      const message = `cannot start miri in ${cwd ?? process.cwd()}: ${cause.message}`;
      throw new MiriError({ kind: 'input', message }, BAD_INPUT);
    })
    .finally(() => signal?.removeEventListener('abort', stop));

  const { error, ...report } = parsed(output) ?? {};
  if (![0, FOUND_SOMETHING].includes(exitCode)) {
    const message = `miri ended with ${killedBy ?? `exit code ${exitCode}`}\n${otherLines}`.trim();
    throw new MiriError(error ?? { kind: 'stopped', message }, exitCode ?? STOPPED, report);
  }
  // A fault in a listener is reported only now, since it is no reason to leave a patch half done.
  if (listenerErrors.length > 0) throw listenerErrors[0];
  return { ...report, exitCode };
}

exports.MiriError = MiriError;
exports.sync = (/** @type {Options=} */ options) => run('sync', options);
exports.status = (/** @type {Options=} */ options) => run('status', options);
exports.rollback = (/** @type {Options=} */ options) => run('rollback', options);
exports.undo = (/** @type {Options=} */ options) => run('undo', options);
exports.check = (/** @type {Options=} */ options) => run('check', options);
