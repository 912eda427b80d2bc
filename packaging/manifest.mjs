// Writes the package.json of the npm package.  Usage: manifest.mjs <folder> <version>
// It has no dependency of any kind, since a package manager would look that name up in a registry where anyone may
// publish it.

import { writeFileSync } from 'node:fs';

const [folder, version] = process.argv.slice(2);

const manifest = {
  name: 'miri-mongo',
  version,
  description: 'A MongoDB migration and patch manager that runs patches in mongosh',
  license: 'MIT',
  bin: { miri: 'bin/miri' },
  main: 'index.js',
  types: 'index.d.ts',
  preferUnplugged: true,
};

writeFileSync(`${folder}/package.json`, `${JSON.stringify(manifest, null, 2)}\n`);
