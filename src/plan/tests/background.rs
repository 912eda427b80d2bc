//! Which later steps need a background patch.

use mongodb::bson::doc;
use serde_json::json;

use super::project::{Project, filling};
use crate::plan::{Queueing, sync::SyncOptions};

fn with_background_patch() -> Project {
    Project::default().pending("1", &(filling("slug", "'$name'") + "export const background = true;"))
}

fn stays_queued(project: &Project) -> bool {
    let plan = project.sync(&SyncOptions::default()).unwrap();
    plan.scripts().next().unwrap().queueing == Queueing::Enqueue
}

fn is_passed_by(up: &str) -> bool {
    let later =
        format!("export const test = () => 1, down = () => {{}}; export const up = () => {{ {up} }};");
    stays_queued(&with_background_patch().pending("2", &later))
}

#[test]
fn a_script_on_other_fields_passes_it() {
    for up in [
        "db.users.updateMany({ age: null }, { $set: { age: 0 } })",
        "db.users.find({ age: 1 }).forEach((user) => db.users.updateOne({ _id: user._id }, { $set: { adult: user.age > 17 } }))",
        "db.users.updateOne({ _id: 7 }, { $unset: { age: 1 } }); db.log.insertOne({ did: 'it' })",
        "db.users.deleteMany({ spam: true })",
        "db.orders.drop()",
    ] {
        assert!(is_passed_by(up), "{up}");
    }
}

#[test]
fn a_script_that_may_meet_its_fields_waits() {
    for up in [
        "db.users.updateMany({ slug: 'a' }, { $set: { age: 0 } })",
        "db.users.updateMany({}, { $unset: { name: 1 } })",
        "db.users.updateMany({}, { $set: { [__env.FIELD]: 0 } })",
        "db.users.insertOne({ age: 0 })",
        "db.users.find().forEach((user) => db.users.replaceOne({ _id: user._id }, { ...user, age: 0 }))",
        "db.users.find().forEach((user) => db.archive.insertOne(user))",
        "db.archive.insertMany(db.users.find().toArray())",
        "db.users.aggregate([{ $set: { age: 0 } }, { $out: 'users' }])",
        "db.users.aggregate([{ $merge: 'archive' }])",
        "db.users.renameCollection('people')",
        "db.getCollection(__env.NAME).updateMany({}, { $unset: { slug: 1 } })",
    ] {
        assert!(!is_passed_by(up), "{up}");
    }
    let dependent = filling("age", "0") + "export const dependsOn = ['g/1'];";
    assert!(!stays_queued(&with_background_patch().pending("2", &dependent)));
}

#[test]
fn only_a_constraint_on_its_fields_waits() {
    let unique = |field: &str| json!([[{ field: 1 }, { "unique": true }]]);
    assert!(stays_queued(&with_background_patch().indexes(json!([]), json!([{ "slug": 1 }]))));
    assert!(stays_queued(&with_background_patch().indexes(json!([]), unique("email"))));
    assert!(!stays_queued(&with_background_patch().indexes(json!([]), unique("slug"))));

    let requiring = |fields: &[&str]| doc! { "validator": { "$jsonSchema": { "required": fields } } };
    assert!(stays_queued(
        &with_background_patch().options(requiring(&["slug"]), requiring(&["slug", "age"]))
    ));
    assert!(!stays_queued(
        &with_background_patch().options(requiring(&["age"]), requiring(&["slug", "age"]))
    ));
}
