//! Undos in which one step's outcome matters to another, or to a later command.

use super::*;

fn seeded(documents: impl IntoIterator<Item = Document>, steps: &[&str]) -> Project {
    let p = keeping(Mongod::shared());
    p.db.insert("u", documents);
    steps.iter().enumerate().for_each(|(position, up)| p.write(&format!("g/{position}.js"), patch(up)));
    p
}

fn index(p: &Project, collection: &str, field: &str, mut options: Document) {
    options.extend(doc! { "key": { field: 1 }, "name": field });
    p.db.command(doc! { "createIndexes": collection, "indexes": [options] });
}

#[test]
fn what_the_application_writes_back_survives_the_earlier_steps() {
    let steps = [
        "db.u.updateMany({}, { $set: { 'p.plan': 'basic', n: 1 } }); db.u.deleteOne({ _id: 3 })",
        "db.u.updateMany({}, { $set: { 'p.plan': 'pro' } }); db.u.insertOne({ _id: 3 });
         try { db.u.updateOne({ _id: 2 }, { $set: { n: 2, 'p.plan.no': 1 } }) } catch {}",
    ];
    let p = seeded([1, 2, 3].map(|id| doc! { "_id": id, "p": { "plan": "free" } }), &steps);
    p.ok("sync");
    p.db.update("u", doc! { "_id": 1 }, doc! { "$set": { "p.plan": "basic" } });
    p.db.delete("u", doc! { "_id": 3 });
    p.run("undo --yes").exits(3).has("u, _id 1, p.plan: it has changed since");
    assert_eq!(
        p.db.all("u"),
        [doc! { "_id": 1, "p": { "plan": "basic" } }, doc! { "_id": 2, "p": { "plan": "free" } }]
    );
}

#[test]
fn what_returns_late_goes_through_the_earlier_steps_too() {
    let steps = [
        "db.u.updateMany({}, { $unset: { a: 1 } }); db.v.updateMany({}, { $unset: { a: 1 } })",
        "db.u.renameCollection('w')",
        "db.w.drop(); db.v.deleteMany({})",
    ];
    let (old, new) = (doc! { "_id": 1, "key": 1, "a": 1 }, doc! { "_id": 9, "key": 1 });
    let p = seeded([old.clone()], &steps);
    p.db.insert("v", [old.clone()]);
    index(&p, "v", "key", doc! { "unique": true });
    p.ok("sync");
    ["v", "w"].into_iter().for_each(|name| p.db.insert(name, [new.clone()]));
    p.run("undo --yes").exits(3).has("it has not returned").has("`miri undo --force` tries");
    assert_eq!((p.db.all("w"), p.db.all("v")), (vec![new.clone()], vec![new.clone()]));
    p.run("undo --yes --force").exits(3).has("E11000");
    p.db.delete("v", doc! {});
    p.ok("undo --yes --force");
    assert_eq!((p.db.all("u"), p.db.all("v")), (vec![old.clone(), new], vec![old]));
    p.ok("undo --yes --force").has("Nothing to do");
}

#[test]
fn an_earlier_run_is_undone_in_the_collection_that_has_the_name_now() {
    let p = seeded([doc! { "_id": 1, "a": 1 }], &["db.u.updateMany({}, { $unset: { a: 1 } })"]);
    p.ok("sync");
    p.write("g/1.js", patch("db.u.renameCollection('old'); db.createCollection('u')"));
    p.ok("sync");
    p.db.insert("u", [doc! { "_id": 2 }]);
    p.run("undo --yes").exits(3);
    p.ok("undo --yes");
    assert_eq!(p.db.all("u"), [doc! { "_id": 1, "a": 1 }, doc! { "_id": 2 }]);
}

#[test]
fn old_constraints_return_after_the_documents() {
    let swap = "db.u.dropIndexes(); db.u.updateMany({}, [{ $set: { at: { $subtract: [3, '$at'] } } }]);
        db.runCommand({ collMod: 'v', validator: {} }); db.v.deleteMany({});
        db.d.updateOne({ _id: 1.5 }, { $inc: { n: 1 } })";
    let p = seeded([1, 2].map(|id| doc! { "_id": id, "at": id }), &[swap]);
    index(&p, "u", "at", doc! { "unique": true });
    p.db.insert("v", [doc! { "_id": 1 }]);
    p.db.command(doc! { "collMod": "v", "validator": { "never": 1 } });
    p.db.insert("d", [doc! { "_id": Bson::Decimal128("1.50".parse().unwrap()), "n": 1 }]);
    let before = contents(&p.db);
    p.ok("sync");
    p.ok("undo --yes");
    assert_eq!(contents(&p.db), before);
}

#[test]
fn a_lifetime_does_not_return_over_documents_that_it_would_delete() {
    let server = Mongod::start("127.0.0.1", &["--setParameter".into(), "ttlMonitorEnabled=false".into()], "");
    let p = keeping(&server);
    p.write(
        "g/a.js",
        patch("db.u.dropIndexes(); db.u.updateMany({}, { $rename: { at: 'end' } }); db.v.drop()"),
    );
    for name in ["u", "v"] {
        p.db.insert(name, [doc! { "at": mongodb::bson::DateTime::from_millis(0) }]);
        index(&p, name, "at", doc! { "expireAfterSeconds": 0 });
    }
    let before = contents(&p.db);
    p.ok("sync");
    p.run("undo --yes").exits(3).has("u, index at: 1 document will expire").has("v, index at: 1 document");
    assert_eq!([p.db.index_names("u"), p.db.index_names("v")].concat(), [""; 0]);
    p.ok("undo --yes --force");
    assert_eq!(contents(&p.db), before);
}

#[test]
fn later_commands_that_ran_nothing_are_respected() {
    let p = seeded([doc! { "_id": 1 }], &["db.u.updateMany({ c: null }, { $set: { c: 0 } })"]);
    p.ok("sync");
    p.db.insert("u", [doc! { "_id": 2 }]);
    p.ok("sync --degraded");
    p.edit("g/0.js", "c: 0", "c: 1");
    p.ok("patch accept");
    p.ok("undo --yes");
    assert_eq!((p.db.count("u", doc! { "c": 0 }), p.statuses()), (1, "0 Ok".into()));

    p.write("g/1.js", patch("") + "export const dependsOn = ['g/0'];");
    p.ok("baseline");
    p.run("undo --yes").exits(2).has("g/1.js depends on it");
}

#[test]
fn a_failed_transaction_is_the_newest_run() {
    let p = seeded([doc! { "_id": 1 }], &["db.u.updateMany({}, { $set: { a: 1 } })"]);
    p.ok("sync");
    p.write(
        "g/1.js",
        patch("db.u.deleteMany({}); throw new Error('no')") + "export const transaction = true;",
    );
    p.run("sync").exits(1);
    p.ok("undo --yes").has("the failed up()");
    assert_eq!((p.db.all("u"), p.statuses()), (vec![doc! { "_id": 1, "a": 1 }], "0 Ok, 1 New".into()));

    p.edit("g/1.js", "=> 1", "=> missing");
    p.run("sync").exits(1);
    p.ok("undo --dry-run").has("the last sync failed before it ran anything");
}
