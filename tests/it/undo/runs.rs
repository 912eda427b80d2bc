//! What an undo takes back, what it refuses, and what becomes of the records.

use super::*;
use crate::rig::proxy::Proxy;

fn with_users(server: &Mongod) -> Project {
    let p = keeping(server);
    p.db.insert(
        "users",
        (0..3).map(|id| doc! { "_id": id, "name": format!("user {id}"), "secret": "unnamed", "n": 1 }),
    );
    p
}

#[test]
fn a_plain_user_undoes_a_run_and_keeps_what_the_application_wrote() {
    let p = with_users(Mongod::shared_with_auth());
    p.use_role("readWrite");
    p.write("g/a.js", patch("db.users.updateMany({}, { $set: { name: null } }); db.users.insertMany([{ _id: 8 }, { _id: 9 }])"));
    p.write("g/b.js", patch("db.users.drop()").replace("=> 1", "=> 0"));
    p.ok("sync");
    assert!(!format!("{:?}", p.db.all("migrations_undo_images")).contains("unnamed"));
    p.db.update("users", doc! { "_id": { "$in": [1, 9] } }, doc! { "$set": { "name": "typed in" } });
    p.db.update("users", doc! { "_id": 0 }, doc! { "$inc": { "n": 1 } });
    p.db.delete("users", doc! { "_id": 2 });
    let written = p.db.hash();
    p.ok("undo --list").has("users: 5 documents");
    p.ok("undo --dry-run").has("undo      g/a.js").has("forget    g/b.js");
    p.run("undo").exits(2).has("--yes");
    assert_eq!(p.db.hash(), written);

    p.run("undo --yes")
        .exits(3)
        .has(r#"users, _id 1, name: it has changed since (before the step "user 1", now "typed in")"#)
        .has("_id 9: the step inserted it");
    let [first, second] =
        [("user 0", 2), ("typed in", 1)].map(|(name, n)| doc! { "name": name, "secret": "unnamed", "n": n });
    let left: Vec<Document> =
        p.db.all("users").into_iter().map(|user| user.into_iter().skip(1).collect()).collect();
    assert_eq!(left, [first, second, doc! { "name": "typed in" }]);
    assert_eq!(p.statuses(), "a New, b New");
    p.ok("history g a").has("undo    g/a.js  ok");
    p.ok("undo --yes").has("Nothing to do");
}

#[test]
fn it_goes_back_step_by_step_through_an_edit_and_stops_at_a_step_without_images() {
    let p = with_users(Mongod::shared());
    let adding = |field: &str, by: i32| {
        let change = |by: i32| format!("db.users.updateMany({{}}, {{ $inc: {{ {field}: {by} }} }})");
        patch(&change(by)).replace("down = () => {}", &format!("down = () => {}", change(-by)))
    };
    p.write("g/a.js", adding("a", 1));
    p.ok("sync --no-undo");
    let first = contents(&p.db);
    p.write("g/b.js", adding("b", 2));
    p.ok("sync");
    let (second, record) = (contents(&p.db), p.db.one("migrations", doc! { "name": "b.js" }));
    p.write("g/b.js", adding("b", 5));
    p.write("g/c.js", adding("c", 1));
    p.write("_hooks/after/h.js", "db.users.deleteOne({})");
    p.ok("sync");

    p.ok("undo --yes --steps 2");
    assert_eq!(
        (p.db.count("users", doc! { "b": 5, "c": null }), p.statuses()),
        (3, "a Ok, b Ok, c New".into())
    );
    p.ok("undo --yes").has("the down() of");
    assert_eq!((contents(&p.db), p.statuses()), (second, "a Ok, b Changed, c New".into()));
    assert_eq!(p.db.one("migrations", doc! { "name": "b.js" }), record);
    p.ok("undo --yes");
    p.run("undo --yes").exits(2).has("g/a.js ran at").has("has no images");
    assert_eq!((contents(&p.db), p.statuses()), (first, "a Ok, b New, c New".into()));
}

#[test]
fn the_runs_validator_and_indexes_go_first_and_swapped_keys_return() {
    let p = with_users(Mongod::shared());
    p.write("indexes/users.json", r#"[[{ "name": 1 }, { "unique": true }], { "secret": 1 }]"#);
    p.ok("sync --no-undo");
    let before = contents(&p.db);
    p.write("indexes/users.json", r#"[[{ "name": 1 }, { "unique": true }], { "n": 1 }]"#);
    p.write("_schema/users.json", r#"{ "validator": { "n": { "$type": "string" } } }"#);
    p.write("_schema/fresh.json", "{}");
    let shift = "[2, 1, 0].forEach((_id) => db.users.updateOne({ _id }, { $set: { n: 'one', name: `user ${_id + 1}` } }))";
    p.write("g/a.js", patch(shift));
    p.ok("sync");
    p.ok("undo --yes");
    assert_eq!(contents(&p.db), before);

    p.remove("_schema");
    p.ok("sync");
    p.db.command(doc! { "collMod": "users", "validator": { "n": { "$type": "string" } } });
    p.run("undo --yes").exits(3).has("3 conflicts").has("the server refused its old values");
}

#[test]
fn a_failed_retry_leaves_the_step_failed_with_its_checkpoint() {
    let p = with_users(Mongod::shared());
    let update = "(d) => { if (d._id === 2 && !db.go.findOne()) throw new Error('not yet'); return { $inc: { n: 10 } }; }";
    p.write(
        "g/a.js",
        patch(&format!("miri.backfill({{ collection: 'users', batchSize: 1, update: {update} }})")),
    );
    let counts = || p.db.all("users").iter().map(|user| user.get_i32("n").unwrap()).collect::<Vec<_>>();
    p.run("sync").exits(1).has("`miri undo` takes back what it wrote");
    p.db.insert("go", [doc! {}]);
    p.ok("sync");
    p.run("undo --yes").exits(3).has("its unfinished attempt");
    assert_eq!((counts(), p.statuses()), (vec![11, 11, 1], "a Failed".into()));
    p.ok("sync");
    assert_eq!(counts(), [11, 11, 11]);
    p.run("undo --yes").exits(3);
    p.ok("undo --yes").has("the failed up()");
    assert_eq!(
        (counts(), p.statuses(), p.db.count("migrations_checkpoints", doc! {})),
        (vec![1, 1, 1], "a New".into(), 0)
    );
}

#[test]
fn a_backfill_commits_no_batch_without_its_images() {
    let p = with_users(Mongod::shared());
    let before = p.db.all("users");
    let backfill =
        |update| patch(&format!("miri.backfill({{ collection: 'users', batchSize: 2, update: {update} }})"));
    p.configure(json!({ "undoLimit": "1 kB" }));
    for (update, error) in [
        ("(d) => ({ $set: { name: 'x'.repeat(d._id * 300) } })", "undoLimit"),
        ("(d) => ({ $inc: { [d._id === 2 ? 'name' : 'n']: 1 } })", "with _id: 2"),
    ] {
        p.write("g/a.js", backfill(update));
        p.run("sync").exits(1).has(error);
        let now = p.db.all("users");
        assert!(now[0] != before[0] && now[2] == before[2], "{now:?}");
        p.ok("undo --yes");
        assert_eq!(p.db.all("users"), before);
        p.ok("undo --forget");
    }
}

#[test]
fn a_stopped_step_says_that_its_undo_may_need_force() {
    let p = with_users(Mongod::shared());
    let before = contents(&p.db);
    p.write("g/a.js", patch("db.users.updateMany({}, { $inc: { n: 1 } }); print('in up'); sleep(600000)"));
    let mut run = p.start("sync");
    run.wait_for("in up");
    run.ctrl_c();
    run.finish().exits(130).has("`miri undo` takes back what it wrote, and may need --force");
    p.ok("undo --yes --force");
    assert_eq!(contents(&p.db), before);
}

#[test]
fn a_killed_step_is_restored_as_far_as_it_can_be_verified() {
    let p = with_users(Mongod::shared());
    p.db.insert("kept", [doc! { "_id": 1 }, doc! { "_id": 2 }]);
    let before = contents(&p.db);
    let writes = "db.kept.aggregate([{ $match: { _id: 1 } }, { $out: 'kept' }]).toArray(); db.users.deleteOne({ _id: 0 }); db.users.updateOne({ _id: 1 }, { $unset: { name: 1 } }); db.users.updateOne({ _id: 2 }, { $inc: { n: 1 } })";
    p.write("g/a.js", patch(&format!("{writes}; print('in up'); sleep(600000)")));
    let mut run = p.start("sync");
    run.wait_for("in up");
    run.kill();
    p.expire_lock();
    p.run("undo --yes").exits(3).has("3 documents restored").has("1 more change");
    assert_eq!(
        (p.db.count("users", doc! { "name": { "$exists": true } }), p.db.count("users", doc! { "n": 2 })),
        (3, 1)
    );
    p.run("sync --retry").exits(5).has("run `miri undo` again");
    p.run("undo --yes --force").exits(3).has("may have inserted into kept");
    assert_eq!((contents(&p.db), p.statuses()), (before, "a New".into()));
}

#[test]
fn an_undo_that_is_killed_before_any_of_its_writes_can_be_run_again() {
    let done = with_users(Mongod::shared());
    done.db.insert("old", [doc! { "_id": 1 }]);
    let before = contents(&done.db);
    done.write("g/a.js", patch("db.users.updateMany({}, { $inc: { n: 1 } }); db.old.drop(); db.old.insertOne({ _id: 2 }); db.users.renameCollection('people')"));
    done.ok("sync");
    for writes in 0.. {
        let p = Project::new();
        p.db.copy_from(&done.db);
        p.write("g/a.js", done.read("g/a.js"));
        let proxy = Proxy::holding_after(p.port, writes);
        let mut run = p.start(&format!("undo --yes -d mongodb://127.0.0.1:{}/{}", proxy.port, p.db.name()));
        wait_until("the write is held", || proxy.is_holding() || run.has_ended());
        let was_held = proxy.is_holding();
        run.kill();
        p.expire_lock();
        assert!(p.statuses() != "a Ok" || writes == 0);
        p.ok("undo --yes");
        assert_eq!(
            (contents(&p.db), p.statuses()),
            (before.clone(), "a New".into()),
            "after {writes} writes"
        );
        if !was_held {
            return assert!(writes > 6);
        }
    }
}

#[test]
fn what_cannot_be_kept_is_named_twice() {
    let p = with_users(Mongod::shared());
    let own = format!("connect('{}').users.deleteOne({{ _id: 0 }})", p.uri());
    let series = "db.createCollection('ticks', { timeseries: { timeField: 't' } }); db.ticks.insertOne({ t: new Date() })";
    let has_series = Mongod::major_version() > 4;
    p.write(
        "init/a.js",
        format!(
            "{own}; db.runCommand({{ convertToCapped: 'users', size: 4096 }}); {}",
            if has_series { series } else { "" }
        ),
    );
    for ran in [p.ok("sync"), p.run("undo --yes").exits(3)] {
        assert_eq!(ran.stderr.contains("the time series ticks"), has_series, "{}", ran.stderr);
        ran.has("a connection that the script opened").has("the command `convertToCapped`");
    }
    assert_eq!(p.db.count("users", doc! {}), 2);
}

#[test]
fn images_have_a_limit_expire_and_can_be_forgotten() {
    let p = with_users(Mongod::shared());
    p.configure(json!({ "undoLimit": "1 kB", "undoKeep": "2 hours" }));
    let large = "try { db.users.updateMany({}, { $set: { name: 'x'.repeat(500) } }) } catch {}";
    p.write("g/a.js", patch(&format!("db.users.deleteOne({{ _id: 0 }}); {large}")));
    p.run("sync").exits(1).has("undoLimit").has("--no-undo");
    assert_eq!(p.db.count("users", doc! { "name": { "$regex": "^user" } }), 2);
    let step = p.db.one("migrations_undo", doc! {});
    let [started, expires] = ["startedAt", "expiresAt"].map(|field| *step.get_datetime(field).unwrap());
    assert_eq!(
        (
            expires.timestamp_millis() - started.timestamp_millis(),
            p.db.count("migrations_undo_images", doc! { "x": expires })
        ),
        (7_200_000, 1)
    );
    assert!(
        ["migrations_undo", "migrations_undo_images"]
            .iter()
            .all(|name| p.db.indexes(name)[0].contains_key("expireAfterSeconds"))
    );

    p.db.delete("migrations_undo_images", doc! {});
    p.run("undo --yes").exits(2).has("have expired, at least in part");
    p.ok("undo --forget").has("Deleted the images of 1 step");
    p.write("g/a.js", patch("db.users.deleteMany({})") + "export const undo = false;");
    p.ok("sync").has("will not pass it");
    assert!(!p.db.collections().iter().any(|name| name.contains("undo")));
    p.run("undo --yes").exits(2).has("has no images");
}

#[test]
fn a_dropped_collection_does_not_return_over_a_new_one() {
    let p = with_users(Mongod::shared());
    p.write("g/a.js", patch("db.users.drop()"));
    p.ok("sync");
    p.db.insert("users", [doc! { "_id": 1 }]);
    p.ok("undo --dry-run").has("users was dropped and exists again");
    p.run("undo --yes").exits(3).has("it exists again");
    assert_eq!(p.db.all("users"), [doc! { "_id": 1 }]);
    p.run("undo --yes --force").exits(3).has("its _id is in use again");
    assert_eq!((p.db.count("users", doc! {}), p.statuses()), (3, "a New".into()));
}

#[test]
fn a_driver_style_script_is_kept_through_its_own_driver_with_its_pool_exhausted() {
    let p = with_users(Mongod::shared());
    std::os::unix::fs::symlink(project::repository("node_modules"), p.root.join("node_modules")).unwrap();
    p.configure(json!({ "db": p.uri() + "?maxPoolSize=2" }));
    let before = contents(&p.db);
    let each = "(n) => users.updateOne({ _id: n % 4 }, { $inc: { n: 1 }, $set: { id: new ObjectId() } }, { upsert: true })";
    let up = format!(
        "const users = db.collection('users'); await Promise.all([0, 1, 2, 3, 4, 5, 6].map({each})); await users.deleteMany({{ _id: 1 }});"
    );
    p.write(
        "1-a.js",
        format!("const {{ ObjectId }} = require('mongodb');\nexports.up = async (db) => {{ {up} }};"),
    );
    p.ok("sync").lacks("not kept");
    assert_eq!(p.db.count("users", doc! { "n": 3 }), 2);
    p.ok("undo --yes");
    assert_eq!(contents(&p.db), before);
}

#[test]
fn a_replaced_collection_returns_beside_the_applications_documents() {
    let p = keeping(Mongod::shared());
    for name in ["copied", "renamed"] {
        p.db.command(doc! { "create": name, "validator": { "never": null } });
        p.db.insert(name, [doc! { "_id": 1, "old": true }]);
    }
    p.write(
        "g/a.js",
        patch("db.copied.drop(); db.renamed.renameCollection('aside'); db.renamed.insertOne({ _id: 1 })"),
    );
    p.write("g/b.js", patch("db.copied.insertOne({ _id: 1 })"));
    p.ok("sync");
    ["copied", "renamed"].into_iter().for_each(|name| p.db.insert(name, [doc! { "_id": 2 }]));
    p.run("undo --yes").exits(3).has("it keeps the name aside");
    for name in ["copied", "renamed"] {
        assert_eq!(p.db.all(name), [doc! { "_id": 1, "old": true }, doc! { "_id": 2 }]);
        assert!(p.db.options(name).contains_key("validator"));
    }
}

#[test]
fn racing_random_and_shifting_writes_do_the_same_with_images_and_return() {
    let p = keeping(Mongod::shared());
    ["racing", "random", "shifted"]
        .into_iter()
        .for_each(|name| p.db.insert(name, (0..40).map(|id| doc! { "_id": id, "a": 0, "n": id })));
    p.db.command(
        doc! { "createIndexes": "shifted", "indexes": [{ "key": { "n": 1 }, "name": "n", "unique": true }] },
    );
    let before = contents(&p.db);
    let writes = "await Promise.all(Array.from({ length: 40 }, () => db.collection('racing').updateOne({ a: 0 }, { $set: { a: 1 } })));
        await db.collection('random').bulkWrite([{ updateOne: { filter: { _id: 0 }, update: { $unset: { a: 1 } } } }, { replaceOne: { filter: { _id: 1 }, replacement: {} } }]);
        await db.collection('random').deleteMany({ _id: { $gt: 1 }, $sampleRate: 0.5 });
        await db.collection('shifted').updateMany({}, { $inc: { n: -1 } });";
    p.write("1-a.js", format!("exports.up = async (db) => {{ {writes} }};"));
    p.ok("sync");
    assert_eq!(p.db.count("racing", doc! { "a": 1 }), 40);
    p.ok("undo --yes");
    assert_eq!(contents(&p.db), before);
}

#[test]
fn what_the_application_writes_during_the_test_after_a_step_stays() {
    let p = with_users(Mongod::shared());
    let test = "{ if (db.users.findOne({ _id: 0 }).fresh) { print('testing'); while (!db.go.findOne()) sleep(20); } return 1; }";
    p.write(
        "g/a.js",
        patch("db.users.replaceOne({ _id: 0 }, { fresh: true })").replacen("=> 1", &format!("=> {test}"), 1),
    );
    let mut run = p.start("sync");
    run.wait_for("testing");
    p.db.update("users", doc! { "_id": 0 }, doc! { "$set": { "balance": 9 } });
    p.db.insert("go", [doc! {}]);
    run.finish().ok();
    p.ok("undo --yes");
    assert_eq!(p.db.count("users", doc! { "name": "user 0", "balance": 9, "fresh": null }), 1);
}

#[test]
fn a_bulk_write_that_names_a_document_twice_keeps_the_images_of_all() {
    let p = with_users(Mongod::shared());
    let before = contents(&p.db);
    let statement = "({ updateOne: { filter: { _id }, update: { $set: { n: 5 } }, upsert: true } })";
    p.write("g/a.js", patch(&format!("db.users.bulkWrite([7, 0, 0, 0, 1, 2].map((_id) => {statement}))")));
    p.ok("sync");
    p.ok("undo --yes");
    assert_eq!(contents(&p.db), before);
}

#[test]
fn a_collection_with_a_collation_returns() {
    let p = keeping(Mongod::shared());
    for name in ["words", "copy"] {
        p.db.command(doc! { "create": name, "collation": { "locale": "en", "strength": 2 } });
        p.db.insert(name, ["One", "two", name].map(|id| doc! { "_id": id, "kind": "Noun", "n": 1 }));
    }
    let writes =
        "db.words.updateMany({ kind: 'NOUN' }, { $inc: { n: 1 } }); db.words.deleteMany({ _id: 'one' });
        db.words.aggregate([{ $out: 'copy' }]).toArray()";
    p.write("g/a.js", patch(writes));
    let before = contents(&p.db);
    p.ok("sync").lacks("warning");
    assert_eq!(p.db.count("copy", doc! { "n": 2 }), 2);
    p.ok("undo --yes");
    assert_eq!(contents(&p.db), before);
}
