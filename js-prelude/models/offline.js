'use strict';
// Keeps the application's files from the network while they load. To connect would build indexes in whatever database
// they name.

const dgram = require('node:dgram');
const dns = require('node:dns');
const { syncBuiltinESMExports } = require('node:module');
const net = require('node:net');

const refusal = () => new Error('miri loads the models without a network');

/** There is no way back, so the process must end once the files are read. */
exports.goOffline = () => {
  net.Socket.prototype.connect = function () {
    // Like a real failure, it comes after the caller has added its listeners.
    setImmediate(() => this.destroy(refusal()));
    return this;
  };
  for (const [owner, methods] of /** @type {[any, string[]][]} */ ([
    [net.Server.prototype, ['listen']],
    [dgram.Socket.prototype, ['bind', 'connect', 'send']],
  ])) {
    for (const method of methods) owner[method] = returnThis;
  }

  const lookUps = (/** @type {object} */ owner) =>
    Object.getOwnPropertyNames(owner).filter((name) => /^(lookup|resolve|reverse)/.test(name));
  for (const owner of /** @type {any[]} */ ([dns, dns.Resolver.prototype])) {
    for (const name of lookUps(owner))
      owner[name] = (/** @type {any[]} */ ...args) => void setImmediate(args.at(-1), refusal());
  }
  for (const owner of /** @type {any[]} */ ([dns.promises, dns.promises.Resolver.prototype]))
    for (const name of lookUps(owner)) owner[name] = () => Promise.reject(refusal());
  syncBuiltinESMExports();
};

/** @this {unknown} */
function returnThis() {
  return this;
}
