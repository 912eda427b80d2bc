//! What trying a repair adds to it. `docs/reference/benchmarks.md` has the method.
#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use measure::{from_env, median, seconds};
use rig::*;

const LATER_PATCHES: usize = 20;
const INDEXES: [&str; 8] = ["i0", "i1", "i2", "i3", "i4", "i5", "i6", "i7"];

fn patch(field: &str, up: &str) -> String {
    format!(
        "const c = db.users, q = {{ {field}: {{ $exists: false }} }};\n\
         export const test = () => c.countDocuments(q), up = () => {{ {up}; }}, down = () => {{}};"
    )
}

fn main() {
    let ups = [
        ("A default", "c.updateMany(q, { $set: { done: true } })"),
        ("A value replaced", "c.updateMany(q, [{ $set: { done: true, name: { $toUpper: '$name' } } }])"),
        (
            "A loop of replacements",
            "c.find(q).forEach(({ old, ...d }) => c.replaceOne({ _id: d._id }, { ...d, done: true }))",
        ),
    ];
    println!("| Repair | Forced, with no trial | Tried first | The trial adds |\n|---|---|---|---|");
    for (name, up) in ups {
        let p = Project::new();
        p.write("g/00.js", patch("done", up));
        let fields: Vec<String> = (1..=LATER_PATCHES).map(|n| format!("field{n}")).collect();
        for (n, field) in fields.iter().enumerate() {
            p.write(
                &format!("h/{n:02}.js"),
                patch(field, &format!("c.updateMany(q, {{ $set: {{ {field}: 0 }} }})")),
            );
        }
        p.ok("baseline");
        p.db.create_indexes("users", INDEXES.map(|name| (name, doc! { name: 1 })));
        let old: Document = doc! { "name": "ann", "old": 1 };
        let migrated: Document =
            fields.iter().map(|field| (field.clone(), 0.into())).chain(doc! { "done": true }).collect();
        p.db.insert("users", vec![migrated; from_env("DOCUMENTS", 10_000) as usize]);
        let repair = |words: &str| {
            p.db.insert("users", vec![old.clone(); 100]);
            let time = seconds(&mut p.command(words));
            assert_eq!(p.db.count("users", doc! { "done": null }), 0);
            time
        };
        let rounds: Vec<[f64; 2]> =
            (0..5).map(|_| ["patch apply g 00 --force", "patch apply g 00"].map(repair)).collect();
        let [forced, tried] = [0, 1].map(|way| median(rounds.iter().map(|round| round[way]).collect()));
        println!("| {name} | {forced:.2} s | {tried:.2} s | {:.2} s |", tried - forced);
    }
}
