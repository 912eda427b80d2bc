//! `miri test` on a hundred examples. `docs/reference/benchmarks.md` has the method.
#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use measure::seconds;
use rig::*;

fn main() {
    println!("| Patches | Examples of each | Collections | `miri test` |\n|---|---|---|---|");
    for (patches, collections) in [(10, 1), (100, 1), (100, 100)] {
        let p = Project::new();
        for number in 0..patches {
            let (field, collection) = (format!("f{number}"), format!("c{}", number % collections));
            p.write(
                &format!("g/{number}.js"),
                format!(
                    "const pending = {{ {field}: {{ $exists: false }} }};
                 export const test = () => db.{collection}.countDocuments(pending);
                 export const up = () => db.{collection}.updateMany(pending, {{ $set: {{ {field}: 0 }} }});
                 export const down = () => db.{collection}.updateMany({{}}, {{ $unset: {{ {field}: 1 }} }});"
                ),
            );
            let earlier = (0..number).filter(|other| other % collections == number % collections);
            let mut before: Value = earlier.map(|other| (format!("f{other}"), 0)).collect();
            before["_id"] = 1.into();
            let mut after = before.clone();
            after[field] = 0.into();
            let example = json!({ "before": { &collection: [before] }, "after": { &collection: [after] } });
            p.write(&format!("_tests/g/{number}.json"), json!(vec![example; 100 / patches]).to_string());
        }
        println!(
            "| {patches} | {} | {collections} | {:.1} s |",
            100 / patches,
            seconds(&mut p.command("test"))
        );
    }
}
