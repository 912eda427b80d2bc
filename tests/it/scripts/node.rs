//! Driver-style scripts under the project's own Node.js.

use super::foreign;
use crate::rig::*;

const HOST: &str = "process.argv.join().includes('mongosh') ? 'mongosh' : 'node'";

fn under_node() -> Project {
    let p = foreign(&["mongodb"]);
    p.configure(json!({ "db": p.uri(), "node": "node" }));
    p
}

fn noting(value: &str) -> String {
    format!("(db) => db.collection('log').insertOne({{ did: {value} }})")
}

#[test]
fn each_host_starts_only_for_its_own_scripts() {
    let p = under_node();
    p.write("1.js", format!("exports.up = exports.down = {};", noting(HOST)));
    p.write("2.mjs", format!("export const up = {0}, down = {0};", noting("typeof require + typeof fs")));
    p.ok("sync --mongosh /absent");
    assert_eq!(p.log(), "node, undefinedundefined");
    p.ok("doctor").has("Node.js");

    p.write("g/a.js", marker("a"));
    p.configure(json!({ "node": "/absent" }));
    p.ok("sync");
    p.run("rollback --steps 3").exits(1).has("cannot run Node.js").has("take `node` out");
    p.run("doctor").exits(1).has("cannot run Node.js");
    assert_eq!(p.log(), "up a");

    p.configure(json!({ "node": "node" }));
    p.write("_hooks/before/h.js", "db.log.insertOne({ did: 'hook' })");
    p.write("3.js", format!("exports.up = {};", noting(HOST)));
    p.write("g/b.js", marker("b"));
    p.ok("sync");
    assert_eq!(p.log(), "hook, node, up b");

    p.remove("../node_modules/mongodb");
    p.write("4.js", format!("exports.up = {};", noting(HOST)));
    p.ok("sync");
    assert_eq!(p.log(), "hook, mongosh");
}

#[test]
fn failures_are_placed_and_unawaited_writes_are_waited_for() {
    let p = under_node();
    p.write("1.js", format!("exports.up = (db) => {{ ({})(db); }};", noting("'late'")));
    p.write("2.js", "exports.up = async (db) => {\n  await db.command({ nonsense: 1 });\n};");
    p.run("sync").exits(1).has("./2.js failed in up()").has("at migrations/2.js:2:12");
    assert_eq!(p.log(), "late");
    p.write("2.js", "exports.up = () => process.exit(0);");
    p.run("sync").exits(1).has("the script called process.exit(0)");
}

#[test]
fn undo_and_transactions_work() {
    let p = under_node();
    p.configure(json!({ "undo": true }));
    let before = [doc! { "_id": 1, "n": 1 }, doc! { "_id": 2, "n": 2 }];
    p.db.insert("a", before.clone());
    let change = "await db.collection('a').updateOne({ _id: 1 }, { $set: { n: 5 } }); await db.collection('a').deleteOne({ _id: 2 });";
    p.write(
        "1.js",
        format!(
            "exports.transaction = true; exports.up = async (db) => {{ {change} throw new Error('mine'); }};"
        ),
    );
    p.run("sync").exits(1).has("mine");
    assert_eq!(p.db.all("a"), before);
    p.edit("1.js", "throw new Error('mine');", "");
    p.write("2.js", "exports.up = (db) => db.collection('a').updateMany({}, { $inc: { n: 1 } });");
    p.ok("sync --mongosh /absent").lacks("warning");
    assert_eq!(p.db.all("a"), [doc! { "_id": 1, "n": 6 }]);
    p.ok("undo --yes");
    assert_eq!(p.db.all("a"), before);
}

#[test]
fn mongosh_is_found_in_the_projects_packages() {
    let p = Project::with(&["a"]);
    let mongosh = format!("PATH='{}' exec mongosh \"$@\"", std::env::var("PATH").unwrap());
    let sync = || Ran::of(p.command("sync").env("PATH", "/absent"));
    sync().exits(1).has("mongosh is not on PATH");
    p.write("../node_modules/.bin/.keep", "");
    std::os::unix::fs::symlink(p.script("shell", &mongosh), p.path("../node_modules/.bin/mongosh")).unwrap();
    sync().ok();
    assert_eq!(p.log(), "up a");
}

#[test]
fn both_hosts_go_on_to_the_next_database() {
    let p = under_node();
    let tenants = ["a", "b"].map(|name| p.db.sibling(&format!("{}_{name}", p.db.name())));
    tenants.iter().for_each(|tenant| tenant.insert("seed", [doc! {}]));
    p.configure(json!({ "databases": [format!("{}_?", p.db.name())] }));
    p.write("1.js", format!("exports.up = {};", noting(HOST)));
    p.write("g/a.js", marker("a"));
    p.ok("sync --parallel 1");
    for tenant in tenants {
        assert_eq!(["node", "up a"].map(|did| tenant.count("log", doc! { "did": did })), [1, 1]);
        tenant.command(doc! { "dropDatabase": 1 });
    }
}
