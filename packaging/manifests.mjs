// Writes the package.json of both npm packages.  Usage: manifests.mjs <staging> <version> <platform…>
// The first platform is this machine's.

import { writeFileSync } from 'node:fs';

const [staging, version, ...platforms] = process.argv.slice(2);
const [os, cpu] = platforms[0].split('-');

/** @type {(folder: string, fields: object) => void} */
const write = (folder, fields) =>
  writeFileSync(
    `${staging}/${folder}/package/package.json`,
    `${JSON.stringify({ ...fields, version, license: 'MIT' }, null, 2)}\n`,
  );

write('binary', {
  name: `miri-mongo-${platforms[0]}`,
  description: `The binary of miri-mongo for ${platforms[0]}`,
  os: [os],
  cpu: [cpu],
  preferUnplugged: true,
});

write('main', {
  name: 'miri-mongo',
  description: 'A MongoDB migration and patch manager that runs patches in mongosh',
  bin: { miri: 'bin/miri' },
  types: 'miri.d.ts',
  optionalDependencies: Object.fromEntries(platforms.map((platform) => [`miri-mongo-${platform}`, version])),
});
