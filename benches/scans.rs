//! Thirty applied patches that each count unindexed documents of one collection.
//! `docs/reference/benchmarks.md` has the method.
#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use measure::from_env;
use rig::*;

const PATCHES: usize = 30;

/// The passes over the collection, and the server's seconds in them.
fn profiled(p: &Project, words: &str, documents: u64) -> (f64, f64) {
    p.db.command(doc! { "profile": 2 });
    p.ok(words);
    p.db.command(doc! { "profile": 0 });
    let reads =
        p.db.list(doc! { "find": "system.profile", "filter": { "ns": format!("{}.users", p.db.name()) } });
    p.db.command(doc! { "drop": "system.profile" });
    let sum =
        |field| reads.iter().filter_map(|read| read.get(field)?.to_string().parse::<f64>().ok()).sum::<f64>();
    (sum("docsExamined") / documents as f64, sum("millis") / 1000.0)
}

fn main() {
    let (p, mut made) = (Project::new(), 0);
    for n in 0..PATCHES {
        let test = format!("db.users.countDocuments({{ field{n}: {{ $exists: false }} }})");
        p.write(
            &format!("g/{n:02}.js"),
            format!("export const test = () => {test}, up = () => {{}}, down = () => {{}};"),
        );
    }
    p.ok("baseline");
    println!("| Documents | Passes | The server's time | One by one | Ratio |\n|---|---|---|---|---|");
    let user: Document = (0..PATCHES).map(|n| (format!("field{n}"), "value".into())).collect();
    for documents in [300_000, from_env("DOCUMENTS", 3_000_000)] {
        (made..documents).step_by(50_000).for_each(|_| p.db.insert("users", vec![user.clone(); 50_000]));
        made = documents;
        // A time limit has each test run alone.
        let ((_, alone), (passes, together)) =
            (profiled(&p, "status --timeout 600", documents), profiled(&p, "sync --degraded", documents));
        println!("| {documents} | {passes:.0} | {together:.1} s | {alone:.1} s | {:.2} |", together / alone);
    }
}
