'use strict';

const { existsSync } = require('node:fs');
const { join } = require('node:path');

/**
 * Returns the path of the package's own binary for this machine.
 * @returns {string}
 */
exports.binaryPath = () => {
  const platform = `${process.platform}-${process.arch}`;
  const path = join(__dirname, 'binaries', platform, 'miri');
  if (existsSync(path)) return path;
  throw new Error(
    `this miri-mongo has no binary for ${platform}; run \`make package\` on such a machine, and install the new package`,
  );
};
