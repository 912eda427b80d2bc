//! Kills at seeded random moments, with the checks of the boundary tests.
//! `docs/reference/benchmarks.md` has the method.
#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use std::{collections::BTreeMap, thread::sleep, time::Duration};

use measure::from_env;
use rig::{
    crash::{Scenario, Stage, Victim, kill},
    proxy::Proxy,
    *,
};

const ROUND_TRIP: Duration = Duration::from_millis(20);

fn main() {
    let (seed, wanted) = (from_env("SEED", 1), from_env("KILLS", 200));
    let mut random = fastrand::Rng::with_seed(seed);
    let stages = [
        Scenario::New,
        Scenario::Changed,
        Scenario::Init,
        Scenario::Remove,
        Scenario::Keeping,
        Scenario::Undo,
    ]
    .map(Stage::new);
    let proxy = Proxy::delaying(Mongod::shared().port, ROUND_TRIP);
    let mut found = BTreeMap::<String, u64>::new();
    while found.values().sum::<u64>() < wanted {
        let (stage, victim) = (
            &stages[random.usize(..stages.len())],
            if random.bool() { Victim::Miri } else { Victim::Mongosh },
        );
        let p = stage.project();
        let entries = p.db.count("migrations_journal", doc! {});
        let mut run =
            p.start(&format!("{} -d mongodb://127.0.0.1:{}/{}", stage.command(), proxy.port, p.db.name()));
        // Most of a run is mongosh starting, so most kills wait for the first intent.
        let window = if random.u8(..5) == 0 {
            1500
        } else {
            wait_until("the step begins", || p.db.count("migrations_journal", doc! {}) > entries);
            350
        };
        sleep(Duration::from_millis(random.u64(..window)));
        let was_killed = kill(&mut run, victim);
        run.finish();
        // What the relay still holds is on its way, like a packet that has left the machine.
        sleep(ROUND_TRIP * 3);
        let status = stage.verify(&p);
        *found.entry(status).or_default() += u64::from(was_killed);
    }
    println!("Seed {seed}: {wanted} kills, and every check held. The status after the kill: {found:?}");
}
