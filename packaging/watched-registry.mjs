// Runs a command against an npm registry on loopback that offers every name, and fails if it was asked for any.
// Usage: watched-registry.mjs <command…>

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';

/** @type {string[]} */
const asked = [];
const registry = createServer((request, response) => {
  const name = decodeURIComponent(String(request.url).slice(1));
  asked.push(name);
  const offer = { name, version: '0.1.0', dist: { tarball: `http://${request.headers.host}/${name}.tgz` } };
  response.statusCode = name.endsWith('.tgz') ? 404 : 200;
  response.end(
    JSON.stringify({ name, 'dist-tags': { latest: offer.version }, versions: { [offer.version]: offer } }),
  );
});
await once(registry.listen(0, '127.0.0.1'), 'listening');

const { port } = /** @type {import('node:net').AddressInfo} */ (registry.address());
const [program, ...words] = process.argv.slice(2);
const settings = { npm_config_registry: `http://127.0.0.1:${port}/`, npm_config_noproxy: '127.0.0.1' };
const others = Object.entries(process.env).filter(([name]) => !(name.toLowerCase() in settings));
const env = { ...Object.fromEntries(others), ...settings };
const [status] = await once(spawn(program, words, { stdio: 'inherit', env }), 'exit');
if (asked.length > 0) console.error(`error: the registry was asked for ${asked.join(', ')}`);
process.exit(asked.length > 0 ? 1 : status);
