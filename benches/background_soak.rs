//! Kills runners and steps down primaries while an application writes and deploys go out.
//! `docs/reference/benchmarks.md` has the method.

#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread::{scope, sleep},
    time::Duration,
};

use measure::from_env;
use rig::{
    crash::{Victim, kill},
    database::{Db, block_on, connect},
    project::patch_on_users,
    *,
};

const USERS: i32 = 20_000;

#[derive(Debug, Default)]
struct Tally {
    kills: u64,
    elections: u64,
    deploys: u64,
    patches: u64,
}

/// Returns how many of its writes were acknowledged, and how many ended in an error, which may or may not have counted.
fn application(db: &Db, has_ended: &AtomicBool) -> (i64, i64) {
    let (mut random, mut sure, mut unsure) = (fastrand::Rng::with_seed(1), 0, 0);
    let users = db.0.collection::<Document>("users");
    while !has_ended.load(Ordering::Relaxed) {
        let visit = users.update_one(doc! { "_id": random.i32(0..USERS) }, doc! { "$inc": { "visits": 1 } });
        *if block_on(visit).is_ok() { &mut sure } else { &mut unsure } += 1;
        sleep(Duration::from_millis(5));
    }
    (sure, unsure)
}

/// Disturbs the runners of one patch until it has ended.
fn disturb(p: &Project, members: &[Mongod], random: &mut fastrand::Rng, tally: &mut Tally) {
    let checkpoints = || p.db.all("migrations_checkpoints");
    while p.db.count("migrations_journal", doc! { "open": true, "queue": { "$exists": true } }) > 0 {
        let (before, mut runner) = (checkpoints(), p.start("background run"));
        // A runner first waits for the last one's lock, and a kill during that wait would show little.
        wait_until("the runner has written", || checkpoints() != before || runner.has_ended());
        sleep(Duration::from_millis(random.u64(..1500)));
        if random.u8(..3) == 0 {
            let next = members.iter().filter(|member| member.is("secondary")).nth(random.usize(..2));
            tally.elections +=
                u64::from(next.is_some_and(|next| next.admin.attempt(doc! { "replSetStepUp": 1 }).is_ok()));
            sleep(Duration::from_millis(random.u64(..3000)));
        }
        if random.u8(..3) == 0 {
            tally.deploys += 1;
            p.write(&format!("hotfix/{}.js", tally.deploys), marker(&format!("m{}", tally.deploys)));
            p.ok("sync --retry");
        }
        tally.kills +=
            u64::from(kill(&mut runner, if random.bool() { Victim::Miri } else { Victim::Mongosh }));
        runner.kill();
    }
}

fn main() {
    let (seed, wanted) = (from_env("SEED", 1), from_env("KILLS", 200) / 4);
    let (random, mut tally) = (&mut fastrand::Rng::with_seed(seed), Tally::default());
    let members = Mongod::replica_set(3, "127.0.0.1", &[], "");
    let mut p = Project::on(&members[0]);
    let hosts = Vec::from_iter(members.iter().map(|member| format!("127.0.0.1:{}", member.port))).join(",");
    let uri = format!("mongodb://{hosts}/{}?replicaSet=rs&w=majority", p.db.name());
    p.db = Db(connect(&uri).database(p.db.name()));
    // An election on a busy machine can outlast the usual wait for a primary.
    p.configure(json!({ "db": uri, "wait": 60, "lockLease": 4, "maxRate": 2000, "undo": true }));
    p.db.insert("users", (0..USERS).map(|id| doc! { "_id": id }));

    let has_ended = AtomicBool::new(false);
    let (sure, unsure) = scope(|threads| {
        let writing = threads.spawn(|| application(&p.db, &has_ended));
        let disturbed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            while tally.kills < wanted {
                tally.patches += 1;
                let field = format!("n{}", tally.patches);
                let up = format!("db.users.updateMany({{}}, {{ $inc: {{ {field}: 1 }} }})");
                let patch = patch_on_users(&format!("{{ {field}: null }}"), &up, "");
                p.write(&format!("g/{}.js", tally.patches), patch + "export const background = true;");
                p.ok("sync --retry");
                disturb(&p, &members, random, &mut tally);
                assert_eq!(p.db.count("users", doc! { &field: 1 }), USERS as u64, "{field}");
            }
        }));
        has_ended.store(true, Ordering::Relaxed);
        disturbed.unwrap();
        writing.join().unwrap()
    });

    let visits: i64 =
        p.db.all("users").iter().map(|user| i64::from(user.get_i32("visits").unwrap_or(0))).sum();
    assert!((sure..=sure + unsure).contains(&visits), "{visits} visits are stored of {sure}");
    p.ok("status --check");
    println!(
        "Seed {seed}: every counter ended at 1, and all {sure} writes of the application are there. {tally:?}"
    );
}
