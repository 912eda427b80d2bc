//! Plain users, and servers that refuse whatever is not needed.

use super::*;
use crate::locking::{gated, inside_a_slow_update, slow_updates};

const OPTIONAL: &[&str] = &[
    "$currentOp",
    "currentOp",
    "killOp",
    "killSessions",
    "$collStats",
    "collStats",
    "$indexStats",
    "dbStats",
    "explain",
    "connectionStatus",
    "replSetGetStatus",
    "serverStatus",
    "getParameter",
    "getLog",
    "hostInfo",
    "getCmdLineOpts",
];

fn hosted(p: &Project) -> Imitation {
    let is_optional = |command: &Document| {
        OPTIONAL.contains(&name_of(command)) || command.contains_key("includeBuildUUIDs")
    };
    Imitation::before(
        p,
        move |command| if is_optional(command) { Answer::refusal() } else { Answer::Pass },
        unchanged,
    )
}

#[test]
fn the_demo_runs_as_a_read_write_user_with_every_optional_command_refused() {
    let p = Project::on(Mongod::shared_with_auth());
    p.use_role("readWrite");
    let server = hosted(&p);
    let uri = p
        .uri()
        .replace("//", "//readWrite:pw@")
        .replace(&format!(":{}", p.port), &format!(":{}", server.port));
    let mut demo = p.program(project::repository("scripts/demo"));
    Ran::of(demo.arg(env!("CARGO_BIN_EXE_miri")).env("DEMO_URI", uri)).ok().has("Check passed.");
    assert_eq!(p.db.count("users", doc! { "fullName": "Kay Lund", "lastName": "Lund" }), 1);
    p.ok("doctor").has("the server refuses $currentOp");
}

#[test]
fn a_server_that_hides_its_operations_never_wedges_the_lock() {
    let p = Project::new();
    let _server = hosted(&p);
    p.write("g/a.js", marker("a").replacen("db.log", "db.nope(); db.log", 1));
    p.run("sync").exits(1);
    assert_eq!(p.db.count("migrations_lock", doc! {}), 0);

    p.write("g/a.js", gated("a") + "export const idempotent = true;");
    let mut run = p.start("sync");
    run.wait_for("in up");
    run.kill();
    p.ok("unlock --force").has("could not check whether an earlier run is still writing").has("8000");
    p.ok("unlock").has("nobody holds the lock");
    p.db.insert("go", [doc! {}]);
    p.run("sync").exits(5).has("its run may still be writing");
    p.ok("sync --retry");
    assert_eq!(p.log(), "up a");
}

#[test]
fn a_takeover_by_another_user_says_what_it_cannot_see() {
    let p = Project::on(Mongod::shared_with_auth());
    p.use_role("readWrite");
    inside_a_slow_update(&p, "sync").kill();
    p.write("g/a.js", p.read("g/a.js") + "export const idempotent = true;");
    p.expire_lock();
    p.db.command(doc! { "createUser": "other", "pwd": "pw", "roles": ["readWrite"] });
    p.edit("../.mirirc", "readWrite:", "other:");
    p.run("sync").exits(5).has("it logged in as `readWrite`");
    assert_eq!(slow_updates(&p), 1);
    for operation in p.db.operations(doc! { "ns": format!("{}.slow", p.db.name()) }) {
        p.db.sibling("admin").command(doc! { "killOp": 1, "op": operation.get("opid") });
    }
}

#[test]
fn a_copied_lock_ends_nothing() {
    let live = Project::new();
    let run = inside_a_slow_update(&live, "sync");
    for is_from_the_first_release in [false, true] {
        let copy = Project::new();
        copy.db.insert("migrations_lock", live.db.all("migrations_lock"));
        if is_from_the_first_release {
            copy.db.update(
                "migrations_lock",
                doc! {},
                doc! { "$unset": { "database": 1, "logins": 1, "unplaced": 1 } },
            );
            copy.expire_lock();
        }
        copy.write("indexes/users.json", r#"[{ "a": 1 }]"#);
        copy.ok("sync --lock-timeout 0").lacks("ended");
        assert_eq!((slow_updates(&live), copy.db.count("migrations_lock", doc! {})), (1, 0));
    }
    run.kill();
    live.db.update(
        "migrations_lock",
        doc! {},
        doc! { "$unset": { "database": 1, "logins": 1, "unplaced": 1 } },
    );
    live.ok("unlock --force").has("ended 1 operation");
}

#[test]
fn a_new_validator_needs_no_collmod_unless_a_script_writes_first() {
    let p = Project::on(Mongod::shared_with_auth());
    p.use_role("readWrite");
    let validator = r#"{ "validator": { "did": { "$exists": true } } }"#;
    p.write("g/a.js", marker("a"));
    p.write("_schema/users.json", validator);
    p.write("_schema/log.json", validator);
    let lacking = format!("collMod on {}.log\n", p.db.name());
    p.ok("sync --dry-run").has(&lacking);
    p.run("doctor").exits(1).has(&lacking);
    assert_eq!(p.db.collections(), [""; 0]);
    p.remove("_schema/log.json");
    p.ok("sync").lacks("lacks");
    assert!(p.db.options("users").contains_key("validator"));
    p.write("g/b.js", marker("b").replace("db.log", "db.getSiblingDB('audit').log"));
    p.ok("sync --dry-run").has("insert on audit.log");
}

#[test]
fn a_locales_own_defaults_are_no_difference_where_explain_is_refused() {
    let p = Project::new();
    p.write("indexes/users.json", r#"[[{ "a": 1 }, { "collation": { "locale": "da" } }]]"#);
    p.ok("sync");
    let server = hosted(&p);
    p.ok("sync").has("Nothing to do");
    p.ok("status --check");
    assert_eq!(server.sent("$indexStats").len() + server.sent("$collStats").len(), 0);
    p.edit("indexes/users.json", r#""da""#, r#""da", "caseFirst": "lower""#);
    p.run("status --check").exits(3);
}

#[test]
fn a_server_without_pipeline_updates_is_named() {
    let p = Project::with(&["a"]);
    let refusal = doc! { "ok": 0, "code": 303, "errmsg": "Feature not supported" };
    let answer = move |command: &Document| match name_of(command) {
        "update" | "findAndModify" => Answer::Reply(refusal.clone()),
        _ => Answer::Pass,
    };
    let _server = Imitation::before(&p, answer, unchanged);
    p.run("doctor").exits(1).has("DocumentDB");
    p.run("sync").exits(1).has("Cosmos DB");
}

#[test]
fn a_server_that_forbids_collection_scans_runs_every_command() {
    let server = &Mongod::replica_set(1, "127.0.0.1", &["--notablescan".into()], "")[0];
    let p = Project::on(server);
    p.configure(json!({ "undo": true }));
    p.db.insert("c", (0..4).map(|id| doc! { "_id": id }));
    let backfill = "miri.backfill({ collection: 'c', batchSize: 2, filter: {}, update: (found) => {
        if (found._id === 3 && __env.FAIL) throw new Error('not yet');
        return { $set: { n: 1 } };
    } })";
    p.write("init/fill.js", backfill);
    p.commit();
    Ran::of(p.command("sync").env("MIRI_FAIL", "1")).exits(1).has("not yet");
    p.ok("status");
    p.ok("sync --retry");
    p.write("g/a.js", marker("a"));
    for words in
        ["sync", "status --check", "history", "sync --degraded", "undo --yes", "sync", "rollback --yes"]
    {
        p.ok(words);
    }
    assert_eq!(p.db.all("c"), Vec::from_iter((0..4).map(|id| doc! { "_id": id, "n": 1 })));
    assert_eq!(p.db.all("done"), []);
}
