'use strict';
// Measures how far the secondaries are behind.

class ReplicationLag {
  #seesMembers = true;

  /**
   * @param {any} client
   * @param {(problem: 'unknown' | 'onRouter' | 'onlyMajority') => void} complain is told what cannot be measured
   */
  constructor(client, complain) {
    this.admin = client.db('admin');
    this.complain = complain;
  }

  /** Returns the lag of the slowest secondary that clients can see. A hidden one may be delayed on purpose. */
  async seconds() {
    const hello = await this.admin.command({ isMaster: 1 }).catch(() => undefined);
    if (!hello?.lastWrite) {
      if (!hello || hello.msg === 'isdbgrid' || hello.setName)
        this.complain(hello?.msg ? 'onRouter' : 'unknown');
      return 0;
    }

    const newest = hello.lastWrite.lastWriteDate;
    const status = this.#seesMembers && (await this.admin.command({ replSetGetStatus: 1 }).catch(() => {}));
    if (!status?.members) {
      this.#seesMembers = false;
      this.complain('onlyMajority');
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

exports.ReplicationLag = ReplicationLag;
