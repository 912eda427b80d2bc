//! What keeping images costs, and what undoing does. `docs/reference/benchmarks.md` has the method.
#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use measure::{from_env, median, with_peaks};
use rig::*;

const INC: &str = "db.c.updateMany({}, { $inc: { age: 1 } })";
const BACKFILL: &str =
    "miri.backfill({ collection: 'c', update: (d) => ({ $set: { slug: d.name.toLowerCase() } }) })";

/// The name, the code, the target, what the number of documents is divided by, and the rounds.
const WAYS: [(&str, &str, f64, u64, usize); 4] = [
    ("`updateMany` of a constant", "db.c.updateMany({}, { $set: { plan: 'pro' } })", 3.0, 1, 1),
    ("`updateMany` with `$inc`", INC, 3.0, 10, 1),
    ("`updateMany` with `$inc`", INC, 3.0, 1, 1),
    // One pair of its runs can be off by a quarter, which is more than its distance from the target.
    ("`miri.backfill`", BACKFILL, 1.6, 5, 5),
];

/// The step's seconds, and the peak megabytes of miri and of mongosh.
fn step(p: &Project, words: &str) -> (f64, [f64; 2]) {
    let (ran, peaks) = with_peaks(&mut p.command(&format!("{words} --json")));
    (ran.json()["steps"][0]["durationMs"].as_f64().unwrap() / 1000.0, peaks)
}

/// The seconds with undo off, with undo on and of the undo; then the megabytes of miri, mongosh and the undo.
fn round(code: &str, documents: u32) -> [f64; 6] {
    let p = Project::new();
    for start in (0..documents).step_by(50_000) {
        p.db.insert("c", (start..documents.min(start + 50_000)).map(|n| doc! { "name": format!("User {n}"), "email": format!("user{n}@example.com"), "age": n % 80 }));
    }
    p.write("init/a.js", code);
    let hash = || p.db.command(doc! { "dbHash": 1, "collections": ["c"] }).remove("collections");
    let before = hash();
    let ((on, [miri, mongosh]), (undoing, [memory, _])) = (step(&p, "sync --undo"), step(&p, "undo --yes"));
    assert_eq!(hash(), before);
    p.ok("undo --forget");
    [step(&p, "sync").0, on, undoing, miri, mongosh, memory]
}

fn main() {
    println!(
        "| Write | Documents | Undo off | Undo on | Target | `miri undo` | Memory of miri, mongosh, the undo |\n|---|---|---|---|---|---|---|"
    );
    for (way, code, target, divisor, rounds) in WAYS {
        let documents = (from_env("DOCUMENTS", 1_000_000) / divisor) as u32;
        let rounds: Vec<_> = (0..rounds).map(|_| round(code, documents)).collect();
        let [off, on, undoing, miri, mongosh, memory] =
            std::array::from_fn(|figure| median(rounds.iter().map(|round| round[figure]).collect()));
        let (kept, undone) = (on / off, undoing / off);
        println!(
            "| {way} | {documents} | {off:.1} s | {kept:.2}× | {target}× | {undone:.2}× | {miri:.0}, {mongosh:.0}, {memory:.0} MB |"
        );
    }
}
