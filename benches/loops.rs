//! A loop of `updateOne`, with and without `batchWrites`, beside migrate-mongo. `docs/reference/benchmarks.md`
//! has the method.

#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use std::time::{Duration, Instant};

use measure::{from_env, median, seconds, with_peaks};
use rig::{project::repository, proxy::Proxy, *};

const WRITE: &str = "updateOne({ _id: d._id }, { $set: { slug: d.name.toLowerCase() } })";

#[derive(Clone, Copy)]
enum Way {
    MigrateMongo,
    Miri { batches: bool, undo: bool },
}

/// Returns the seconds of the whole process, and the peak megabytes of mongosh.
fn run(way: Way, documents: u32, round_trip: Duration) -> (f64, f64) {
    let p = Project::new();
    p.db.insert(
        "c",
        (0..documents).map(|n| doc! { "name": format!("User {n}"), "email": format!("user{n}@example.com") }),
    );
    let proxy = (!round_trip.is_zero()).then(|| Proxy::delaying(p.port, round_trip));
    let port = proxy.as_ref().map_or(p.port, |proxy| proxy.port);
    let uri = format!("mongodb://127.0.0.1:{port}/{}?directConnection=true&w=majority", p.db.name());
    let measured = match way {
        Way::MigrateMongo => {
            let config = json!({ "mongodb": { "url": uri }, "migrationsDir": "migrations", "changelogCollectionName": "changelog", "moduleSystem": "commonjs" });
            p.write("../migrate-mongo-config.js", format!("module.exports = {config};"));
            p.write("1.js", format!("exports.up = async (db) => {{ const c = db.collection('c'); for await (const d of c.find()) await c.{WRITE}; }};"));
            (seconds(p.program(repository("node_modules/.bin/migrate-mongo")).arg("up")), 0.0)
        }
        Way::Miri { batches, undo } => {
            p.configure(json!({ "db": uri, "batchWrites": batches, "undo": undo }));
            p.write(
                "g/a.js",
                format!("export const test = () => db.c.countDocuments({{ slug: null }}), down = () => {{}};\nexport const up = () => db.c.find().forEach((d) => db.c.{WRITE});"),
            );
            let started = Instant::now();
            let (_, [_, memory]) = with_peaks(&mut p.command("sync"));
            (started.elapsed().as_secs_f64(), memory)
        }
    };
    assert_eq!(p.db.count("c", doc! { "slug": { "$exists": true } }), u64::from(documents));
    measured
}

fn main() {
    let rounds = from_env("ROUNDS", 1);
    let measure = |way, documents, milliseconds| {
        let (times, peaks) =
            (0..rounds).map(|_| run(way, documents, Duration::from_millis(milliseconds))).unzip();
        (median(times), median(peaks))
    };
    println!(
        "| Documents | Round trip | migrate-mongo | miri, batched, with undo | Ratio | Memory of mongosh |\n|---|---|---|---|---|---|"
    );
    for (documents, milliseconds) in [(10_000, 0), (100_000, 0), (2_000, 40)] {
        let (theirs, _) = measure(Way::MigrateMongo, documents, milliseconds);
        let (ours, memory) = measure(Way::Miri { batches: true, undo: true }, documents, milliseconds);
        println!(
            "| {documents} | {milliseconds} ms | {theirs:.1} s | {ours:.1} s | {:.2} | {memory:.0} MB |",
            ours / theirs
        );
    }
    let [plain, kept] = [false, true].map(|undo| measure(Way::Miri { batches: false, undo }, 5_000, 0).0);
    println!(
        "\nNot batched, on 5,000 documents: {plain:.1} s, and {kept:.1} s with undo, {:.2}× (target 1.4×).",
        kept / plain
    );
}
