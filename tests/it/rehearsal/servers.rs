//! The scratch server's life, and a target that refuses what it can.

use super::rehearse;
use crate::rig::{
    process::{is_alive, pgrep},
    *,
};

#[test]
fn the_scratch_server_and_its_files_go_with_a_killed_miri() {
    let p = Project::new();
    p.write("g/a.js", "export const test = () => 1, up = () => { print('begun'); sleep(1e6); }, down = up;");
    // Without `exec`, so that the server is not the process that miri started.
    p.configure(json!({ "mongod": p.script("wrapper", r#"mongod "$@"; true"#) }));
    let mut running = p.start("rehearse");
    running.wait_for("begun");
    let folder = p.beside("tmp").join("miri-rehearse-");
    let processes = pgrep(&["-f", &format!("dbpath {}", folder.display())]);
    assert!(processes.len() >= 3);
    running.kill();
    wait_until("the server and its keeper have ended", || !processes.iter().any(|pid| is_alive(*pid)));
    assert!(!p.temporary_files().iter().any(|path| path.to_string_lossy().contains("miri-rehearse-")));
}

#[test]
fn a_server_that_ends_at_once_is_quoted() {
    let p = Project::new();
    p.configure(json!({ "mongod": p.script("broken", r#"echo '{"s":"F","msg":"no room"}'; exit 14"#) }));
    p.run("rehearse").exits(1).has("the scratch mongod ended as it started").has("no room");
    assert_eq!(p.temporary_files().len(), 0);
}

#[test]
fn every_helpful_command_may_be_refused_and_encryption_is_named() {
    let server = Mongod::start("127.0.0.1", &[], "");
    let p = Project::on(&server);
    p.db.insert("users", (0..50).map(|n| doc! { "_id": n, "firstName": "A", "lastName": "B" }));
    p.db.insert("enxcol_.users.esc", [doc! {}]);
    p.copy_in(&project::repository("fixtures/gate/sound/full-name/pending"));
    p.write("indexes/users.json", r#"[[{ "lastName": 1, "_id": 1 }, { "unique": true }]]"#);
    p.write(
        "_schema/cards.json",
        r#"{ "encryptedFields": { "fields": [{ "path": "number", "bsonType": "string" }] } }"#,
    );
    let refused = ["aggregate", "count", "buildInfo", "listShards", "listDatabases", "dbHash", "collStats"];
    server.admin.command(doc! { "configureFailPoint": "failCommand", "mode": "alwaysOn",
    "data": { "failCommands": refused.to_vec(), "errorCode": 8000 } });
    rehearse(&p, "--sample 10")
        .ok()
        .has("Copied 10 documents from 1 collection")
        .has("converges: yes, repeatable: yes, reversible: yes")
        .has("the first documents were taken")
        .has("checked on the sample alone: the server refused with code 8000")
        .has("the encrypted fields is not rehearsed: number");
}

#[test]
fn an_encrypted_collection_is_rehearsed_as_a_plain_one() {
    let p = Project::new();
    let field = doc! { "keyId": mongodb::bson::Uuid::new(), "path": "ssn", "bsonType": "string", "queries": { "queryType": "equality" } };
    let encrypts = p.db.attempt(doc! { "create": "users", "encryptedFields": { "fields": [field] } }).is_ok();
    assert!(encrypts || p.db.command(doc! { "isMaster": 1 }).get_i32("maxWireVersion").unwrap() < 17);
    p.db.command(doc! { "createIndexes": "users", "indexes": [{ "key": { "__safeContent__": 1 }, "name": "__safeContent___1" }] });
    p.db.insert("users", [doc! { "firstName": "A", "lastName": "B" }]);
    p.copy_in(&project::repository("fixtures/gate/sound/full-name/pending"));
    p.write("indexes/users.json", r#"[{ "lastName": 1 }]"#);
    let ran = rehearse(&p, "").ok().has("reversible: yes").lacks("__safeContent__");
    assert_eq!(ran.stdout.contains("the encrypted fields is not rehearsed: ssn"), encrypts);
}

#[test]
fn what_a_script_does_to_a_sibling_that_may_not_be_read_is_unknown() {
    let p = Project::on(Mongod::shared_with_auth());
    p.db.insert("users", [doc! {}]);
    p.use_role("read");
    p.write(
        "g/a.js",
        "export const test = () => db.users.countDocuments({ done: null });
        export const up = () => { db.getSiblingDB('closed').cache.deleteMany({}); db.users.updateMany({}, { $set: { done: 1 } }); };
        export const down = () => db.users.updateMany({}, { $unset: { done: 1 } });",
    );
    rehearse(&p, "--deny unknown")
        .exits(3)
        .has("[unknown] what it does to closed.cache is unknown")
        .has("the database closed: not copied")
        .lacks("reversible");
}

#[test]
fn ctrl_c_empties_the_scratch_database_and_asks_for_no_repair() {
    let (p, scratch) = (Project::new(), Project::on(Mongod::shared_standalone()));
    p.db.insert("users", [doc! {}]);
    p.write("g/a.js", "export const test = () => 1, up = () => { print('begun'); sleep(1e6); }, down = up;");
    let mut running = p.start(&format!("rehearse --scratch-db {}", scratch.uri()));
    running.wait_for("begun");
    running.ctrl_c();
    running.finish().exits(130).has("it ran on a copy").lacks("miri repair");
    assert_eq!(scratch.db.collections(), [""; 0]);
}
