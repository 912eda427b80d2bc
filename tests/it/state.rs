//! What is stored, and what is read from records of other origins.

use base64::{Engine, engine::general_purpose::STANDARD};
use sha2::{Digest, Sha256};

use crate::rig::{project::repository, *};

#[test]
fn a_record_is_format_1_and_written_with_a_majority() {
    let p = Project::with(&["a"]);
    p.configure(json!({ "collection": "state", "db": p.uri() + "?w=1&readPreference=secondary" }));
    p.db.command(doc! { "profile": 2 });
    p.ok("sync");
    let record = p.db.one(
        "state",
        doc! { "group": "g", "name": "a.js", "format": 1, "order": 1, "appliedAt": { "$type": "date" } },
    );
    let body = "() => 1 - db.done.countDocuments({ _id: 'a' })";
    let test = doc! { "hash": hex::encode(Sha256::digest(body)), "body": STANDARD.encode(body) };
    assert_eq!(record.get_document("content").unwrap().get_document("test").unwrap(), &test);
    assert_eq!(p.db.collections(), ["done", "log", "state", "state_journal", "state_lock", "system.profile"]);
    let lock_writes = doc! { "command.findAndModify": "state_lock" };
    assert_eq!(
        p.db.one("system.profile", lock_writes)
            .get_document("command")
            .unwrap()
            .get_document("writeConcern")
            .unwrap(),
        &doc! { "w": "majority" }
    );
    assert_eq!(p.db.count("system.profile", doc! { "command.$readPreference.mode": "secondary" }), 0);
}

#[test]
fn reading_commands_write_nothing_and_need_only_the_read_role() {
    let p = Project::on(Mongod::shared_with_auth());
    p.write("g/a.js", marker("a"));
    p.write("init/i.js", "db.x.insertOne({})");
    p.write("indexes/users.json", r#"[[{ "a": 1 }, { "collation": { "locale": "fr" } }]]"#);
    p.write("_schema/users.json", r#"{ "validator": { "a": 1 } }"#);
    p.use_role("read");
    let reading = "status --all|patch diff|history|init status|indexes status|schema status|repair|unlock|indexes pull --dry-run";
    let writing = "sync|patch sync|patch apply g a|init apply|indexes sync|schema sync|baseline|rollback|repair --retry|import mongo-migrate";
    reading.split('|').for_each(|words| drop(p.ok(words)));
    writing.split('|').for_each(|words| drop(p.ok(&format!("{words} --dry-run"))));
    p.run("sync").exits(1).has("not authorized").has("readWrite");
    assert_eq!(p.db.collections(), [""; 0]);
}

fn npm_record(name: &str, [test, up, down]: [&str; 3]) -> Document {
    let part = |body: &str| doc! { "hash": "of some other kind", "body": STANDARD.encode(body) };
    doc! { "group": "g", "name": name, "content": { "test": part(test), "up": part(up), "down": part(down) } }
}

#[test]
fn records_of_the_npm_tool_are_upgraded_or_held_and_never_run_again() {
    let p = Project::new();
    let file = "const K = 'x'; export const test = () => 1; export function up() { db.log.insertOne({ did: K }) } export const down = () => db.log.insertOne({ did: 'local down' });";
    ["a", "b", "c", "d", "e"].iter().for_each(|name| p.write(&format!("g/{name}.js"), file));
    p.write("init/i.js", "db.log.insertOne({ did: 'init' })");
    let (test, down) = ("()=>1", "() => db.log.insertOne({did:\"local down\"})");
    p.db.insert(
        "migrations",
        [
            npm_record("a.js", [test, "function up() {\n db.log.insertOne({ did: K });\n}", down]),
            npm_record("b", ["() => 2", "up() { db.log.insertOne({ did: K }) }", down]),
            npm_record("c.js", [test, "() => 'other'", "() => db.log.insertOne({ did: 'stored down' })"]),
            npm_record("d.js", [test, "not ( code", down]),
            doc! { "group": "g", "name": "e.js", "content": 7 },
            doc! { "group": "init", "name": "i.js" },
            doc! { "name": "of another tool", "state": "down" },
        ],
    );
    assert_eq!(p.statuses(), "i Ok, a Ok, b Updated, c Changed, d Changed, e Changed");
    p.ok("sync").has("miri patch apply --no-exec g c.js").has("miri patch remove g d.js");
    assert_eq!((p.log(), p.db.count("migrations", doc! { "format": 1 })), ("".into(), 3));
    p.ok("patch apply --no-exec g d.js");
    p.ok("patch remove g c");
    p.run("patch remove g e").exits(2).has("no down() that miri can run");
    assert_eq!(
        (p.log(), p.statuses()),
        ("stored down".into(), "i Ok, a Ok, b Ok, c New, d Ok, e Changed".into())
    );
    assert_eq!(p.db.count("migrations", doc! { "name": "of another tool" }), 1);
}

#[test]
fn a_newer_format_stops_every_command_that_writes() {
    let p = Project::with(&["a"]);
    p.write("indexes/users.json", r#"[{ "a": 1 }]"#);
    p.db.insert("migrations", [doc! { "group": "g", "name": "z.js", "format": 2 }]);
    for words in ["sync", "baseline", "indexes sync", "schema sync", "patch remove g z --no-exec"] {
        p.run(words).exits(2).has("g/z.js is stored in format 2").has("upgrade miri");
    }
    p.ok("status --no-test").has("format 2");
    assert_eq!(p.db.collections(), ["migrations", "migrations_lock"]);
}

/// A project and its database as a release left them, which every later release must go on reading.
fn restored(fixture: &str) -> Project {
    let (p, folder) = (Project::new(), repository("fixtures").join(fixture));
    p.copy_in(&folder.join("migrations"));
    let dump: Value = serde_json::from_slice(&std::fs::read(folder.join("dump.json")).unwrap()).unwrap();
    for (collection, documents) in Document::try_from(dump.as_object().unwrap().clone()).unwrap() {
        let documents = documents.as_array().unwrap();
        if !documents.is_empty() {
            p.db.insert(
                &collection,
                documents.iter().map(|document| document.as_document().unwrap().clone()),
            );
        }
    }
    p
}

#[test]
fn the_dump_with_a_squash_and_a_stopped_backfill_goes_on_from_its_checkpoint() {
    let p = restored("format-1-undo");
    p.configure(json!({ "project": "shop" }));
    assert_eq!(p.statuses(), "2-role-label.squashed Ok, 1-name Ok, 2-backfill Interrupted");
    p.run("sync").exits(5).has("2 of 3 documents done");
    let ran = Ran::of(p.command("sync --retry --degraded --json").env("MIRI_MENDED", "yes")).ok();
    assert_eq!(ran.json()["steps"].as_array().unwrap().len(), 1);
    assert_eq!((p.db.count("items", doc! { "n": 1 }), p.db.count("roles", doc! {})), (3, 1));
}

#[test]
fn the_dump_with_undo_images_can_be_undone() {
    let p = restored("format-1-undo");
    p.configure(json!({ "project": "shop" }));
    p.ok("undo --force --yes");
    let item = |id: i32| doc! { "_id": id, "title": format!("Item {id}"), "price": i64::from(id) };
    assert_eq!(p.db.all("items"), [1, 2, 3].map(item));
    assert_eq!(p.db.all("drafts"), [doc! { "_id": 1, "text": "unsent" }]);
    assert_eq!(p.statuses(), "2-role-label.squashed Ok, 1-name New, 2-backfill New");
}

#[test]
fn the_format_1_dump_opens_whole() {
    let p = restored("format-1");
    assert_eq!(
        p.statuses(),
        "seed Ok, 1-driver Ok, 1-helper Ok, 2-gone Removed, 3-backfill Failed, index Ok"
    );
    let history = p.json("history")["history"].as_array().unwrap().clone();
    assert_eq!((history.len(), &history[2]["output"]), (6, &json!("tagged 3\n")));
    p.ok("unlock").has("Freed the expired lock");
    Ran::of(p.command("sync").env("MIRI_MENDED", "yes")).ok();
    assert_eq!(p.db.count("items", doc! { "n": 1 }), 3);
    p.remove("");
    p.write("_empty", "");
    p.ok("rollback --steps 9");
    assert_eq!(p.db.all("items"), [doc! { "_id": 1 }, doc! { "_id": 2 }, doc! { "_id": 3 }]);
}

#[test]
fn code_rebuilt_from_an_npm_record_never_upgrades_it_and_twins_go_with_it() {
    let p = Project::new();
    let functions =
        ["() => 1", "() => db.log.insertOne({ did: 'up' })", "() => db.log.insertOne({ did: 'down' })"];
    let [test, up, down] = functions;
    p.write("g/a.js", format!("print('loading'); export const test = {test}, up = {up}, down = {down};"));
    p.db.insert("migrations", [npm_record("a", functions), npm_record("a", functions)]);
    p.ok("patch sync --remote --degraded");
    assert_eq!((p.log(), p.db.count("migrations", doc! { "format": 1 })), ("up".into(), 0));
    p.ok("sync");
    p.ok("sync --prune");
    assert_eq!((p.log(), p.statuses(), p.db.count("migrations", doc! {})), ("".into(), "a Ok".into(), 1));
}
