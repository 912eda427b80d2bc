//! What keeping images costs, and what undoing does. `docs/benchmarks.md` has the method.
#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use measure::{from_env, with_peaks};
use rig::*;

const WAYS: [(&str, &str, f64); 3] = [
    ("`updateMany` of a constant", "db.c.updateMany({}, { $set: { plan: 'pro' } })", 3.0),
    ("`updateMany` with `$inc`", "db.c.updateMany({}, { $inc: { age: 1 } })", 3.0),
    (
        "`miri.backfill`",
        "miri.backfill({ collection: 'c', update: (d) => ({ $set: { slug: d.name.toLowerCase() } }) })",
        1.6,
    ),
];

/// The step's seconds, and the peak megabytes of miri and of mongosh.
fn step(p: &Project, words: &str) -> (f64, [f64; 2]) {
    let (ran, peaks) = with_peaks(&mut p.command(&format!("{words} --json")));
    (ran.json()["steps"][0]["durationMs"].as_f64().unwrap() / 1000.0, peaks)
}

fn main() {
    println!(
        "| Write | Documents | Undo off | Undo on | Target | `miri undo` | Memory of miri, mongosh, the undo |\n|---|---|---|---|---|---|---|"
    );
    let most = from_env("DOCUMENTS", 1_000_000) as u32;
    for (position, (way, code, target)) in WAYS.into_iter().enumerate() {
        for documents in [most / 10, most].into_iter().skip(usize::from(position != 1)) {
            let p = Project::new();
            for start in (0..documents).step_by(50_000) {
                p.db.insert("c", (start..documents.min(start + 50_000)).map(|n| doc! { "name": format!("User {n}"), "email": format!("user{n}@example.com"), "age": n % 80 }));
            }
            p.write("init/a.js", code);
            let hash = || p.db.command(doc! { "dbHash": 1, "collections": ["c"] }).remove("collections");
            let before = hash();
            let ((on, [miri, mongosh]), (undoing, [memory, _])) =
                (step(&p, "sync --undo"), step(&p, "undo --yes"));
            assert_eq!(hash(), before);
            p.ok("undo --forget");
            let (off, _) = step(&p, "sync");
            let (kept, undone) = (on / off, undoing / off);
            println!(
                "| {way} | {documents} | {off:.1} s | {kept:.2}× | {target}× | {undone:.2}× | {miri:.0}, {mongosh:.0}, {memory:.0} MB |"
            );
        }
    }
}
