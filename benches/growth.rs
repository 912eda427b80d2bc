//! Work that must grow no faster than its job, each at two sizes. `docs/reference/benchmarks.md` has the method.

#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use std::time::Instant;

use measure::{seconds, with_peaks};
use rig::*;

fn with_up(up: &str) -> Project {
    let p = Project::new();
    p.write(
        "g/a.js",
        format!("export const test = () => 1, down = () => {{}};\nexport function up() {{\n{up}\n}}"),
    );
    p
}

fn many_collections(size: i32) -> String {
    let p = with_up(&format!(
        "for (let n = 0; n < {size}; n++) db['c' + n].updateMany({{}}, {{ $set: {{ a: 1 }} }});"
    ));
    (0..size).for_each(|n| p.db.insert(&format!("c{n}"), [doc! { "_id": 1 }]));
    let received = || {
        p.db.command(doc! { "serverStatus": 1 }).get_document("network").unwrap().get_i64("bytesIn").unwrap()
    };
    let before = received();
    p.ok("sync --undo");
    format!("{:.1} MB sent", (received() - before) as f64 / 1e6)
}

fn one_key_of_a_map(size: i32) -> String {
    let p = with_up("db.c.updateOne({ _id: 1 }, { $inc: { 'map.k1': 1 } });");
    p.db.insert(
        "c",
        [doc! { "_id": 1, "map": Document::from_iter((0..size).map(|n| (format!("k{n}"), Bson::Int32(0)))) }],
    );
    p.ok("sync --undo");
    p.db.update("c", doc! {}, doc! { "$set": { "map.k2": 7 } });
    let time = seconds(&mut p.command("undo --yes"));
    assert_eq!(p.db.count("c", doc! { "map.k1": 0, "map.k2": 7 }), 1);
    format!("{time:.2} s")
}

fn paths_of_their_own(size: i32) -> String {
    let p = with_up(&format!(
        "db.c.bulkWrite(Array.from({{ length: {size} }}, (_, k) => ({{ updateOne: {{ filter: {{ k }}, update: {{ $set: {{ ['field' + k]: 1 }} }} }} }})));"
    ));
    p.db.insert("c", (0..size).map(|k| doc! { "k": k }));
    p.ok("sync --undo");
    format!("{:.1} MB of images", p.db.one("migrations_undo", doc! {}).get_i64("bytes").unwrap() as f64 / 1e6)
}

fn statements(size: i32) -> String {
    let p = with_up(&String::from_iter(
        (0..size).map(|n| format!("db.c{n}.updateMany({{}}, {{ $set: {{ a: 1 }} }});\n")),
    ));
    let started = Instant::now();
    p.run("check").exits(3);
    format!("{:.2} s", started.elapsed().as_secs_f64())
}

fn history(size: i32) -> String {
    let p = with_up("print('x'.repeat(600));");
    p.ok("sync");
    let mut entry = p.db.one("migrations_journal", doc! {});
    entry.remove("_id");
    p.db.insert("migrations_journal", (1..size).map(|_| entry.clone()));
    format!("{:.0} MB", with_peaks(&mut p.command("history")).1[0])
}

fn main() {
    let row = |what: &str, sizes: [i32; 2], measure: fn(i32) -> String| {
        println!("| {what} | {} | {} | {} | {} |", sizes[0], measure(sizes[0]), sizes[1], measure(sizes[1]));
    };
    println!("| Work | Small | Costs | Large | Costs |\n|---|---|---|---|---|");
    row("Collections that one step updates, with undo", [200, 1000], many_collections);
    row("Keys of a map, of which an undo restores one", [10_000, 100_000], one_key_of_a_map);
    row("Bulk updates that each set a path of their own", [1500, 6000], paths_of_their_own);
    row("Statements on distinct collections, in `check`", [4000, 16_000], statements);
    row("Journal entries of 1 kB, in `history`", [10_000, 50_000], history);
}
