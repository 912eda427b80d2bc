'use strict';
// Holds a backfill to its rate, pauses it while secondaries lag, and reports its progress.

const { setTimeout: pause } = require('node:timers/promises');
const { ReplicationLag } = require('./lag.js');

const LAG_CHECK_MS = 1000;

const ignored = (/** @type {string} */ why) =>
  `miri.backfill ignores \`maxLagSeconds\`, since ${why}; \`maxRate\` limits the load`;
const LAG_WARNINGS = {
  unknown: ignored('the server does not tell its lag'),
  onRouter: ignored('a mongos does not tell the lag of its shards'),
  onlyMajority:
    'miri.backfill holds only the majority to `maxLagSeconds`, since replSetGetStatus was refused; ' +
    'a single secondary may lag more',
};

class Pace {
  #nextAt = 0;
  #lagCheckedAt = -Infinity;
  #isPaused = false;

  /**
   * @param {any} client
   * @param {{ maxRate: number, maxLagSeconds: number }} limits
   * @param {(message: object) => void} send
   * @param {(message: string) => void} warn is called if the limit on the lag cannot be enforced
   */
  constructor(client, limits, send, warn) {
    this.lag = new ReplicationLag(client, (problem) => warn(LAG_WARNINGS[problem]));
    this.limits = limits;
    this.send = send;
  }

  /** @type {(label: string, done: number, total: number) => void} */
  report = (label, done, total) => this.send({ progress: { label, done, total: Math.max(done, total) } });

  /**
   * Waits until this many more documents may be written.
   * @param {number} count
   */
  async admit(count) {
    const wait = this.#nextAt - performance.now();
    if (wait > 0) await pause(wait);
    while (performance.now() - this.#lagCheckedAt >= LAG_CHECK_MS) {
      const lag = await this.lag.seconds();
      const lags = lag > this.limits.maxLagSeconds;
      if (lags !== this.#isPaused) {
        this.send({ note: lags ? `backfill paused: replication lags by ${lag} s` : 'backfill resumed' });
      }
      this.#isPaused = lags;
      if (lags) await pause(LAG_CHECK_MS);
      else this.#lagCheckedAt = performance.now();
    }
    this.#nextAt = performance.now() + (count * 1000) / this.limits.maxRate;
  }
}

exports.Pace = Pace;
