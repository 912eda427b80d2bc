'use strict';
// Asks the server whether it can take more writes, as far as the user may know.

const { ReplicationLag } = require('../backfill/lag.js');

const CHECK_MS = 1000;

/** From a dirty share of 20%, WiredTiger makes the application's own operations evict pages. */
const MAX_DIRTY_SHARE = 0.17;

/** These sections of `serverStatus` are large, and not needed. */
const LEFT_OUT = { metrics: 0, locks: 0, tcmalloc: 0, network: 0, repl: 0 };

class Health {
  #checkedAt = -Infinity;
  /** @type {string | undefined} */
  #obstacle;
  #seesServerStatus = true;

  /**
   * @param {any} client
   * @param {number} maxLagSeconds
   */
  constructor(client, maxLagSeconds) {
    this.admin = client.db('admin');
    this.lag = new ReplicationLag(client, () => {});
    this.maxLagSeconds = maxLagSeconds;
  }

  /** Returns why no batch should start now, if there is a reason. */
  async obstacle() {
    if (performance.now() - this.#checkedAt >= CHECK_MS) {
      this.#obstacle = await this.#check();
      this.#checkedAt = performance.now();
    }
    return this.#obstacle;
  }

  async #check() {
    if ((await this.lag.seconds()) > this.maxLagSeconds) return 'replication to catch up';
    if (!this.#seesServerStatus) return undefined;
    const status = await this.admin
      .command({ serverStatus: 1, ...LEFT_OUT })
      .catch((/** @type {any} */ error) => {
        // A refusal will be repeated, whereas a lost connection may come back.
        this.#seesServerStatus = error?.name !== 'MongoServerError';
      });
    if (status?.flowControl?.isLagged) return "the server's flow control to end";
    const cache = status?.wiredTiger?.cache ?? {};
    const dirtyShare =
      Number(cache['tracked dirty bytes in the cache']) / Number(cache['maximum bytes configured']);
    return dirtyShare > MAX_DIRTY_SHARE ? 'the server to write its dirty cache' : undefined;
  }
}

exports.Health = Health;
