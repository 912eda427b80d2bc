// Checks that a command which starts miri passes on arguments, exit codes and signals.
// Usage: check-command.mjs <command…>

import assert from 'node:assert/strict';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { createServer } from 'node:net';
import { text } from 'node:stream/consumers';

const [program, ...words] = process.argv.slice(2);

const refused = spawnSync(program, [...words, '-e', 'no such', 'config'], { encoding: 'utf8' });
assert.match(refused.stderr, /`no such`/);
assert.equal(refused.status, 2);

mkdirSync('migrations', { recursive: true });
for (const [signal, name] of [
  ['SIGINT', 'Ctrl-C'],
  ['SIGTERM', 'SIGTERM'],
]) {
  // This server never answers, so miri waits until the signal comes.
  const server = createServer((socket) => socket.on('error', () => {}).unref());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = /** @type {import('node:net').AddressInfo} */ (server.address());
  const flags = ['--db', `mongodb://127.0.0.1:${port}/shop`, '--wait', '60'];
  const run = spawn(program, [...words, 'status', ...flags], { detached: true });
  await once(server, 'connection');
  // A terminal, `timeout` and systemd all signal the whole group.
  process.kill(-Number(run.pid), signal);
  assert.match(await text(run.stderr), new RegExp(`stopped by ${name}`));
  server.close();
}
