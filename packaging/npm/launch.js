'use strict';
// The `miri` command under Yarn. It passes signals on to the binary, and ends as that does.

const { spawn } = require('node:child_process');
const { constants } = require('node:os');
const { binaryPath } = require('./binary.js');

const miri = spawn(binaryPath(), process.argv.slice(2), { stdio: 'inherit' });
for (const signal of /** @type {const} */ (['SIGINT', 'SIGTERM', 'SIGHUP'])) {
  process.on(signal, () => miri.kill(signal));
}
miri.on('exit', (code, signal) => process.exit(signal ? 128 + constants.signals[signal] : code));
