'use strict';
// Holds a backfill to its rate, pauses it while secondaries lag, and reports its progress.

const { setTimeout: pause } = require('node:timers/promises');

const LAG_CHECK_MS = 1000;

class Pace {
  #nextAt = 0;
  #lagCheckedAt = -Infinity;
  #isPaused = false;
  #seesMembers = true;

  /**
   * @param {any} client
   * @param {{ maxRate: number, maxLagSeconds: number }} limits
   * @param {(message: object) => void} send
   * @param {(message: string) => void} warn is called if the limit on the lag cannot be enforced
   */
  constructor(client, limits, send, warn) {
    this.warn = warn;
    this.admin = client.db('admin');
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
      const lag = await this.#lagSeconds();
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

  /**
   * Returns the lag of the slowest secondary that clients can see. A hidden one may be delayed on purpose.
   */
  async #lagSeconds() {
    const hello = await this.admin.command({ isMaster: 1 }).catch(() => undefined);
    if (!hello?.lastWrite) {
      const why = hello?.msg
        ? 'a mongos does not tell the lag of its shards'
        : 'the server does not tell its lag';
      if (!hello || hello.msg === 'isdbgrid' || hello.setName)
        this.warn(`miri.backfill ignores \`maxLagSeconds\`, since ${why}; \`maxRate\` limits the load`);
      return 0;
    }
    const newest = hello.lastWrite.lastWriteDate;
    const status = this.#seesMembers && (await this.admin.command({ replSetGetStatus: 1 }).catch(() => {}));
    if (!status?.members) {
      this.#seesMembers = false;
      this.warn(
        'miri.backfill holds only the majority to `maxLagSeconds`, since replSetGetStatus was refused; ' +
          'a single secondary may lag more',
      );
      // `isMaster` needs no privilege, and tells how far the majority is behind.
      return (newest - hello.lastWrite.majorityWriteDate) / 1000;
    }
    const visible = [...hello.hosts, ...(hello.passives ?? [])];
    const secondaries = /** @type {any[]} */ (status.members).filter(
      (member) => member.stateStr === 'SECONDARY' && visible.includes(member.name),
    );
    return Math.max(0, ...secondaries.map((member) => (newest - member.optimeDate) / 1000));
  }
}

exports.Pace = Pace;
