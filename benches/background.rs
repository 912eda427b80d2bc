//! A background patch beside one plain `updateMany`. `docs/reference/benchmarks.md` has the method.

#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use measure::{from_env, median, seconds, with_peaks};
use rig::{project::patch_on_users, *};

const WRITE_EVERY: Duration = Duration::from_millis(5);

fn project(documents: u64, is_background: bool) -> Project {
    let p = Project::new();
    for start in (0..documents as i32).step_by(50_000) {
        let user = |id: i32| doc! { "_id": id, "name": format!("User {id}"), "email": format!("user{id}@example.com"), "n": 0 };
        p.db.insert("users", (start..start + 50_000).map(user));
    }
    let patch = patch_on_users("{ _id: 0, n: 0 }", "db.users.updateMany({}, { $inc: { n: 1 } })", "");
    p.write("g/1.js", format!("{patch}export const background = {is_background};"));
    p.db.sibling("admin").command(doc! { "fsync": 1 });
    p
}

/// Returns the step's seconds and mongosh's peak megabytes.
fn migrate(p: &Project, is_background: bool) -> (f64, f64) {
    if is_background {
        p.ok("sync");
    }
    let (ran, [_, memory]) =
        with_peaks(&mut p.command(if is_background { "background run --json" } else { "sync --json" }));
    assert_eq!(p.db.count("users", doc! { "n": { "$ne": 1 } }), 0);
    (ran.json()["steps"][0]["durationMs"].as_f64().unwrap() / 1000.0, memory)
}

/// Writes to random users at a steady rate while `work` runs, and returns the 99th percentile in milliseconds.
fn latency_beside<T>(p: &Project, documents: u64, work: impl FnOnce() -> T) -> (f64, T) {
    let has_ended = AtomicBool::new(false);
    scope(|threads| {
        let application = threads.spawn(|| {
            let (mut random, mut latencies) = (fastrand::Rng::with_seed(1), vec![]);
            let users = p.db.0.collection::<Document>("users");
            while !has_ended.load(Ordering::Relaxed) {
                let (started, id) = (Instant::now(), random.i32(0..documents as i32));
                database::block_on(users.update_one(doc! { "_id": id }, doc! { "$inc": { "visits": 1 } }))
                    .unwrap();
                latencies.push(started.elapsed().as_secs_f64() * 1000.0);
                sleep(WRITE_EVERY.saturating_sub(started.elapsed()));
            }
            latencies.sort_by(f64::total_cmp);
            latencies[latencies.len() * 99 / 100]
        });
        let outcome = work();
        has_ended.store(true, Ordering::Relaxed);
        (application.join().unwrap(), outcome)
    })
}

/// The median time of a `sync` with one new patch on another collection.
fn hotfix_seconds(p: &Project, numbers: std::ops::Range<u32>) -> f64 {
    let once = |number| {
        p.write(&format!("hotfix/{number}.js"), marker(&format!("m{number}")));
        seconds(&mut p.command("sync"))
    };
    median(numbers.map(once).collect())
}

fn main() {
    let documents = from_env("DOCUMENTS", 1_000_000);
    let (plain, _) = migrate(&project(documents, false), false);
    let (cut, memory) = migrate(&project(documents, true), true);
    let (_, smaller) = migrate(&project(documents / 10, true), true);
    println!("Alone: {cut:.1} s against {plain:.1} s for one updateMany, {:.2}× (target 1.5×).", cut / plain);
    println!("mongosh takes {memory:.0} MB, and {smaller:.0} MB for a tenth of the documents.");

    println!(
        "\n| Beside the application | Seconds | 99th percentile | Idle | Ratio |\n|---|---|---|---|---|"
    );
    for (way, is_background) in [("One `updateMany`", false), ("A background patch", true)] {
        let p = project(documents, is_background);
        let (idle, ()) = latency_beside(&p, documents, || sleep(Duration::from_secs(15)));
        let (busy, (time, _)) = latency_beside(&p, documents, || migrate(&p, is_background));
        println!("| {way} | {time:.1} | {busy:.1} ms | {idle:.1} ms | {:.2}× |", busy / idle);
    }

    let p = project(documents, true);
    p.ok("sync");
    let usual = hotfix_seconds(&p, 0..5);
    let runner = p.start("background run");
    wait_until("the runner has written", || p.db.count("users", doc! { "_id": 0, "n": 1 }) == 1);
    let beside = hotfix_seconds(&p, 5..10);
    assert_eq!(p.db.count("migrations", doc! { "group": "g" }), 0, "the runner has ended too soon");
    runner.ctrl_c();
    println!(
        "\nA sync beside a runner: {beside:.2} s against {usual:.2} s, {:.2}× (target 1.2×).",
        beside / usual
    );
}
