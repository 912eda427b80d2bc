//! Many databases in one command, beside a loop of migrate-mongo.
//! `docs/reference/benchmarks.md` has the method.
#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use std::time::Instant;

use measure::{from_env, seconds, with_peaks};
use rig::{project::repository, *};

const PATCHES: usize = 30;
/// Each turn of the loop is a process of its own, so a sample of them gives its rate.
const LOOPED: usize = 20;

fn add_patch(miri: &Project, other: &Project, n: usize) {
    let (pending, set) = (format!("{{ f{n}: null }}"), format!("{{ $set: {{ f{n}: 1 }} }}"));
    miri.write(&format!("g/{n:02}.js"), format!("export const test = () => db.items.countDocuments({pending});\nexport const up = () => db.items.updateMany({pending}, {set});\nexport const down = () => {{}};"));
    other.write(
        &format!("{n:02}.js"),
        format!("exports.up = async (db) => db.collection('items').updateMany({pending}, {set});"),
    );
}

/// Seconds for each tenant.
fn looped(other: &Project) -> f64 {
    let each = (0..LOOPED).map(|n| {
        seconds(
            other
                .program(repository("node_modules/.bin/migrate-mongo"))
                .arg("up")
                .env("TENANT", format!("other_{n}")),
        )
    });
    each.sum::<f64>() / LOOPED as f64
}

fn main() {
    let server = Mongod::shared();
    let (miri, other) = (Project::on(server), Project::on(server));
    let url = format!(
        "`mongodb://127.0.0.1:{}/${{process.env.TENANT}}?w=majority&directConnection=true`",
        server.port
    );
    other.write("../migrate-mongo-config.js", format!("module.exports = {{ mongodb: {{ url: {url} }}, changelogCollectionName: 'changelog', lockTtl: 0 }};"));
    miri.configure(json!({ "databases": ["tenant_*"] }));
    (0..PATCHES).for_each(|n| add_patch(&miri, &other, n));
    (0..LOOPED).for_each(|n| miri.db.sibling(&format!("other_{n}")).insert("items", [doc! {}]));
    looped(&other);
    println!(
        "| Tenants | Work | miri | The loop | Times as fast | Target | Memory |\n|---|---|---|---|---|---|---|"
    );
    let mut made = 0;
    for (round, tenants) in [200, from_env("TENANTS", 2000)].into_iter().enumerate() {
        (made..tenants).for_each(|n| miri.db.sibling(&format!("tenant_{n}")).insert("items", [doc! {}]));
        made = tenants;
        // At this size it takes longer than the tests wait for a command.
        seconds(&mut miri.command("baseline"));
        for (work, target) in [("nothing to do", 30), ("one new patch", 8)] {
            if target == 8 {
                add_patch(&miri, &other, PATCHES + round);
            }
            let started = Instant::now();
            let (_, [memory, _]) = with_peaks(&mut miri.command("sync"));
            let (ours, theirs) = (started.elapsed().as_secs_f64(), looped(&other) * tenants as f64);
            println!(
                "| {tenants} | {work} | {ours:.1} s | {theirs:.0} s | {:.0} | {target} | {memory:.0} MB |",
                theirs / ours
            );
        }
        assert_eq!(
            miri.db
                .sibling(&format!("tenant_{}", tenants - 1))
                .count("items", doc! { format!("f{}", PATCHES + round): 1 }),
            1
        );
    }
}
