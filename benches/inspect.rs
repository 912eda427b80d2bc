//! `miri inspect` beside the npm package mongodb-schema, and beside an aggregation on the server.
//! `docs/reference/benchmarks.md` has the method.
#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use std::process::Command;

use measure::{from_env, seconds, with_peaks};
use mongodb::bson::DateTime;
use rig::{sshd::Sshd, *};

const BASELINE: &str =
    "const { MongoClient } = require('mongodb'), { parseSchema } = require('mongodb-schema');
    const client = new MongoClient(process.argv[1]);
    parseSchema(client.db().collection('orders').find(), { storeValues: false }).then(() => client.close());";

/// The types of the top-level fields alone, which is the least that any aggregation would have to do.
const TOP_LEVEL: &str =
    "db.orders.aggregate([{ $project: { f: { $objectToArray: '$$ROOT' } } }, { $unwind: '$f' },
    { $group: { _id: ['$f.k', { $type: '$f.v' }], n: { $sum: 1 } } }]).toArray().length";

fn order(id: u64) -> Document {
    let item = |n: i32| doc! { "sku": format!("sku-{n}"), "price": 4.5, "quantity": n };
    doc! {
        "_id": id as i64, "at": DateTime::now(), "status": "paid", "tags": ["a", "b"], "items": [item(1), item(2), item(3)],
        "buyer": { "name": "Ann Berg", "address": { "city": "Lund", "zip": 22100 } }, "prices": { (id % 5000).to_string(): 1.5 },
    }
}

fn main() {
    let (p, sshd, most) = (Project::new(), Sshd::start(""), from_env("DOCUMENTS", 1_000_000));
    let tools = p.beside("tools");
    process::run(
        Command::new("npm")
            .args([
                "install",
                "--ignore-scripts",
                "--omit=optional",
                "mongodb-schema@12.7.0",
                "mongodb@6",
                "--prefix",
            ])
            .arg(&tools),
    );
    p.write("../ssh_config", sshd.profile("bastion", "plain", ""));
    println!(
        "| Documents | `miri inspect` | Its memory | Through a tunnel | The aggregation | mongodb-schema |\n|---|---|---|---|---|---|"
    );
    for (from, to) in [(0, most / 10), (most / 10, most)] {
        (from..to)
            .step_by(10_000)
            .for_each(|start| p.db.insert("orders", (start..to.min(start + 10_000)).map(order)));
        let started = std::time::Instant::now();
        let (ran, [memory, _]) = with_peaks(&mut p.command("inspect"));
        let direct = started.elapsed().as_secs_f64();
        ran.has(&format!("{to} in all"));
        let tunnelled = seconds(&mut p.command("inspect --ssh-config ssh_config --ssh-profile bastion"));
        let aggregated =
            seconds(p.command("exec --eval").arg(TOP_LEVEL)) - seconds(&mut p.command("exec --eval 1"));
        let baseline = seconds(p.program("node").current_dir(&tools).args(["-e", BASELINE, &p.uri()]));
        println!(
            "| {to} | {direct:.1} s | {memory:.0} MB | {tunnelled:.1} s | {aggregated:.1} s | {baseline:.1} s |"
        );
    }
}
