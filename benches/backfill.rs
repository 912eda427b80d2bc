//! `miri.backfill` beside the two ways to write it by hand. `docs/reference/benchmarks.md` has the method.
#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use measure::{from_env, median, with_peaks};
use rig::*;

const CHANGE: &str = "{ $set: { slug: doc.name.toLowerCase() } }";
const LOOP: &str = "for (const doc of db.c.find()) db.c.updateOne({ _id: doc._id }, CHANGE);";
const BULK: &str = "let writes = [];
    db.c.find().batchSize(1000).forEach((doc) => {
      writes.push({ updateOne: { filter: { _id: doc._id }, update: CHANGE } });
      if (writes.length === 1000) db.c.bulkWrite(writes.splice(0), { ordered: false });
    });";
const BACKFILL: &str = "miri.backfill({ collection: 'c', update: (doc) => (CHANGE) });";

/// Prints a row, and returns documents a second and mongosh's peak megabytes.
fn measure(way: &str, server: &Mongod, code: &str, documents: u32) -> (f64, f64) {
    let once = |_| {
        let p = Project::on(server);
        for start in (0..documents).step_by(50_000) {
            p.db.insert("c", (start..documents.min(start + 50_000)).map(|n| doc! { "name": format!("User {n}"), "email": format!("user{n}@example.com"), "age": n % 80 }));
        }
        p.write("init/a.js", code.replace("CHANGE", CHANGE));
        let (ran, [_, memory]) = with_peaks(&mut p.command("sync --json"));
        assert_eq!(p.db.count("c", doc! { "slug": { "$exists": true } }), u64::from(documents));
        (f64::from(documents) * 1000.0 / ran.json()["steps"][0]["durationMs"].as_f64().unwrap(), memory)
    };
    let (rates, peaks) = (0..from_env("ROUNDS", 1)).map(once).unzip();
    let (rate, memory) = (median(rates), median(peaks));
    println!("| {way} | {documents} | {rate:.0} | {memory:.0} MB |");
    (rate, memory)
}

fn main() {
    println!("| Way | Documents | Documents a second | Peak memory of mongosh |\n|---|---|---|---|");
    let set = Mongod::shared();
    let (one_by_one, _) = measure("`find` and `updateOne`", set, LOOP, 10_000);
    let (bulk, _) = measure("`bulkWrite` by hand", set, BULK, 1_000_000);
    let (_, smaller) = measure("`miri.backfill`", set, BACKFILL, 100_000);
    let (rate, memory) = measure("`miri.backfill`", set, BACKFILL, 1_000_000);
    measure("`miri.backfill`, standalone server", Mongod::shared_standalone(), BACKFILL, 100_000);
    println!(
        "\n{:.0}× the loop (target 20×), {:.2}× bulk writes by hand (target 0.7×), and {:.2}× the memory at 100,000 (target 1.2×).",
        rate / one_by_one,
        rate / bulk,
        memory / smaller
    );
}
