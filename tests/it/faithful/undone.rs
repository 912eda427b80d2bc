//! Writes that undo must keep without changing them, or name.

use mongodb::bson::Timestamp;

use super::*;

/// Runs the statements with undo on, lets `check` see the result, and requires an exact undo.
fn is_undone(p: &Project, up: &str, check: impl FnOnce(&Project)) {
    let before = contents(&p.db);
    p.write("g/a.js", patch(up));
    p.ok("sync").lacks("not kept");
    check(p);
    p.ok("undo --yes");
    assert!(contents(&p.db) == before, "{up}");
}

#[test]
fn bulk_writes_do_what_they_do_without_undo() {
    let p = keeping(Mongod::shared());
    p.db.insert("u", ["1", "2", "x"].map(|v| doc! { "_id": v, "v": v }));
    let reuse = "const b = db.u.initializeOrderedBulkOp(), s = {};
        for (const i of [0, 1]) { s.n = 10 + i; b.find({ k: i }).upsert().updateOne({ $set: s }); } b.execute()";
    // The driver of mongosh 2.0 reads the object only when it sends the bulk, also without miri.
    let stored = if has_mongosh_2_0() { [0, 2] } else { [1, 1] };
    is_undone(&p, reuse, |p| assert_eq!([10, 11].map(|n| p.db.count("u", doc! { "n": n })), stored));
    let one_bad = "const set = (filter) => ({ updateOne: { filter, update: { $set: { ok: true } } } });
        try { db.u.bulkWrite([set({ v: '1' }), set({ v: { $nope: 1 } }), set({ v: '2' })], { ordered: false }); } catch {}";
    is_undone(&p, one_bad, |p| assert_eq!(p.db.count("u", doc! { "ok": true }), 2));
    let never_reached = "db.u.bulkWrite([1, 2].map((n) => ({ updateOne: { filter: { $expr: { $eq: [{ $toInt: '$v' }, n] } }, update: { $set: { n } } } })))";
    is_undone(&p, never_reached, |p| assert_eq!(p.db.count("u", doc! { "n": { "$gt": 0 } }), 2));
    p.db.command(doc! { "createIndexes": "u", "indexes": [{ "key": { "k": 1 }, "name": "k" }] });
    let large = "const text = 'x'.repeat(2000), all = [];
        for (let k = 0; k < 9000; k++) all.push({ updateOne: { filter: { k }, update: { $set: { text } }, upsert: true } });
        db.u.bulkWrite(all)";
    is_undone(&p, large, |p| assert_eq!(p.db.count("u", doc! {}), 9003));
}

#[test]
fn an_election_is_retried_and_a_lost_reply_is_named() {
    let server = own_server();
    let p = keeping(&server);
    p.db.insert("u", [doc! { "_id": 1, "k": 1 }]);
    let on_u = format!("{}.u", p.db.name());
    fail(&server, 1, &["update", "aggregate", "find"], doc! { "errorCode": 10107, "namespace": &on_u });
    is_undone(&p, "db.u.updateOne({ k: 1 }, { $inc: { n: 1 } })", |p| {
        assert_eq!(p.db.count("u", doc! { "n": 1 }), 1)
    });

    p.write(
        "g/a.js",
        patch("db.u.updateMany({ k: 2 }, { $set: { n: 1 } }, { upsert: true, writeConcern: { w: 0 } })"),
    );
    let before = contents(&p.db);
    p.ok("sync");
    let undone = p.run("undo --yes");
    assert!(contents(&p.db) == before || undone.exits(3).text().contains("into u"));
}

#[test]
fn a_merge_keeps_what_the_application_wrote_to_other_fields() {
    let p = keeping(Mongod::shared());
    p.db.insert("u", [doc! { "_id": 1, "v": 1, "balance": 5 }]);
    let merge = "db.u.aggregate([{ $project: { m: '$v' } }, { $merge: 'u' }]).toArray();";
    p.write("g/a.js", patch(&format!("{merge} print('merged'); while (!db.go.findOne()) sleep(20);")));
    let mut run = p.start("sync");
    run.wait_for("merged");
    p.db.update("u", doc! {}, doc! { "$inc": { "balance": 1 } });
    p.db.insert("go", [doc! {}]);
    run.finish().ok();
    p.ok("undo --yes");
    assert_eq!(p.db.all("u"), [doc! { "_id": 1, "v": 1, "balance": 6 }]);
}

#[test]
fn deleted_documents_return_with_every_write_of_a_live_application() {
    let p = keeping(Mongod::shared());
    p.db.insert("u", (0..3000).map(|id| doc! { "_id": id, "n": 0 }));
    p.write("g/a.js", patch("db.u.deleteMany({ n: { $gte: 0 } })"));
    let (mut run, mut landed) = (p.start("sync"), 0);
    while !run.has_ended() {
        let each = doc! { "q": { "_id": fastrand::i32(0..3000) }, "u": { "$inc": { "n": 1 } } };
        landed +=
            p.db.command(doc! { "update": "u", "updates": [each], "writeConcern": { "w": 1 } })
                .get_i32("n")
                .unwrap();
    }
    run.finish().ok();
    assert_eq!(p.db.count("u", doc! {}), 0);
    p.ok("undo --yes");
    let all = p.db.all("u");
    assert_eq!((all.len(), all.iter().map(|document| document.get_i32("n").unwrap()).sum()), (3000, landed));
}

#[test]
fn random_choices_are_undone() {
    let p = keeping(Mongod::shared());
    p.db.insert("u", (0..200).map(|id| doc! { "_id": id }));
    p.db.command(doc! { "create": "some", "viewOn": "u", "pipeline": [{ "$sample": { "size": 20 } }] });
    let mut before = contents(&p.db);
    let by_let = "db.u.updateMany({ $expr: { $lt: ['$_id', '$$most'] } }, { $set: { b: 1 } }, { let: { most: { $multiply: [{ $rand: {} }, 200] } } })";
    let by_let = if Mongod::major_version() < 5 { "" } else { by_let };
    p.write(
        "g/a.js",
        patch(&format!("db.some.aggregate([{{ $set: {{ a: 1 }} }}, {{ $merge: 'u' }}]).toArray(); {by_let}")),
    );
    p.ok("sync");
    assert_eq!(p.db.count("u", doc! { "a": 1 }), 20);
    p.ok("undo --yes");
    assert_eq!(contents(&p.db).remove("u"), before.remove("u"));
}

#[test]
fn order_empty_timestamps_and_large_renamed_fields_return() {
    let p = keeping(Mongod::shared());
    p.db.command(doc! { "create": "capped", "capped": true, "size": 1 << 20 });
    p.db.insert("capped", (0..2500).map(|id| doc! { "_id": id }));
    p.db.insert("stamps", [doc! { "_id": 1 }]);
    p.db.update("stamps", doc! {}, doc! { "$set": { "at": Timestamp { time: 0, increment: 0 } } });
    for megabytes in [7, 9] {
        p.db.insert(
            "large",
            [doc! { "_id": megabytes, "old": "x".repeat((megabytes as usize) << 20), "z": 1 }],
        );
    }
    let up =
        "db.capped.drop(); db.stamps.deleteMany({}); db.large.updateMany({}, { $rename: { old: 'new' } })";
    is_undone(&p, up, |p| assert_eq!(p.db.count("large", doc! { "old": null }), 2));
    let in_natural_order = p.db.list(doc! { "find": "capped" });
    assert!(in_natural_order.iter().map(|document| document.get_i32("_id").unwrap()).eq(0..2500));

    p.db.insert("capped", [doc! { "_id": -1 }]);
    p.ok("sync").has("the order of the capped capped");
    p.run("undo --yes").exits(3).has("the order of the capped capped");
}

#[test]
fn a_clients_bulk_write_is_kept() {
    let p = keeping(Mongod::shared());
    p.db.insert("u", [doc! { "_id": 1 }, doc! { "_id": 2 }]);
    p.db.insert("v", [doc! { "_id": 1 }]);
    std::os::unix::fs::symlink(project::repository("node_modules"), p.root.join("node_modules")).unwrap();
    p.write(
        "1-a.js",
        "exports.up = (db, client) => client.bulkWrite([
        { namespace: `${db.databaseName}.u`, name: 'updateMany', filter: {}, update: { $set: { a: 1 } } },
        { namespace: `${db.databaseName}.v`, name: 'deleteOne', filter: { _id: 1 } },
        { namespace: `${db.databaseName}.v`, name: 'insertOne', document: { b: 1 } }]);",
    );
    let before = contents(&p.db);
    // An older server does not know the command.
    let has_it = Mongod::major_version() >= 8;
    p.run("sync").exits(if has_it { 0 } else { 1 });
    if has_it {
        assert_eq!((p.db.count("u", doc! { "a": 1 }), p.db.count("v", doc! { "b": 1 })), (2, 1));
        p.ok("undo --yes");
    }
    assert_eq!(contents(&p.db), before);
}

#[test]
fn the_undo_of_a_retry_says_that_the_first_attempt_stands() {
    let p = keeping(Mongod::shared());
    p.db.insert("u", [doc! { "_id": 1, "n": 1 }, doc! { "_id": 2 }]);
    let each = "db.u.updateOne({ _id: d._id }, { $set: { text: d.n.toString() } })";
    p.write("g/a.js", patch(&format!("db.u.find({{ text: null }}).forEach((d) => {each})")));
    p.run("sync").exits(1);
    p.db.update("u", doc! { "_id": 2 }, doc! { "$set": { "n": 2 } });
    p.ok("sync");
    p.run("undo --yes").exits(3).has("its unfinished attempt").has("another `miri undo` takes that back");
    assert_eq!(p.db.count("u", doc! { "text": null }), 1);
    p.ok("undo --yes");
    assert_eq!((p.db.count("u", doc! { "text": null }), p.statuses()), (2, "a New".into()));
}

#[test]
fn a_failing_delete_and_a_retried_update_answer_as_they_would_without_undo() {
    let server = own_server();
    let p = keeping(&server);
    p.db.insert("u", (0..4).map(|id| doc! { "_id": id, "k": id }));
    let failing = |command: &str, mut how: Document| {
        how.insert("namespace", format!("{}.u", p.db.name()));
        fail(&server, 1, &[command], how);
    };
    let timeout = doc! { "code": 89, "errmsg": "slow" };
    failing("delete", doc! { "errorCode": 50 });
    let catching = "try { db.u.deleteMany({}); } catch (error) { db.log.insertOne({ did: String(error.code === 50) }); }";
    is_undone(&p, catching, |p| assert_eq!(p.log(), "true"));
    failing("delete", doc! { "writeConcernError": &timeout });
    is_undone(&p, "db.log.insertOne({ did: `${db.u.deleteMany({}).deletedCount}` })", |p| {
        assert_eq!(p.log(), "4")
    });
    failing("update", doc! { "writeConcernError": &timeout, "errorLabels": ["RetryableWriteError"] });
    is_undone(&p, "db.u.updateOne({ k: 1 }, { $inc: { k: 100 } })", |p| {
        assert_eq!(p.db.count("u", doc! { "k": 101 }), 1)
    });
}
