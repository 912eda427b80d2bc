//! Constraints and patches in one order, and two versions of an application beside them.

mod constraints;
mod deploys;
mod late_merges;
mod writers;

use crate::rig::{database::Db, project::patch_on_users as patch, *};

fn renaming(from: &str, to: &str) -> String {
    patch(
        &format!("{{ '{from}': {{ $exists: true }} }}"),
        &format!("db.users.updateMany(pending, {{ $rename: {{ '{from}': '{to}' }} }})"),
        &format!("db.users.updateMany({{}}, {{ $rename: {{ '{to}': '{from}' }} }})"),
    )
}

/// Declares that `field` is a unique string which every user has, and that users have no other field but `name`.
fn declare(p: &Project, field: &str) {
    p.write("indexes/users.json", json!([[{ field: 1 }, { "unique": true }]]).to_string());
    let properties = json!({ "_id": {}, "name": {}, field: { "bsonType": "string" } });
    let schema = json!({ "required": [field], "properties": properties, "additionalProperties": false });
    p.write("_schema/users.json", json!({ "validator": { "$jsonSchema": schema } }).to_string());
}

fn users(field: &str) -> Vec<Document> {
    (1..=3).map(|id| doc! { "_id": id, field: format!("u{id}@example.com") }).collect()
}

/// Three users under the constraints on `mail`, with undo on.
fn with_mail() -> Project {
    let p = Project::new();
    p.configure(json!({ "undo": true }));
    p.db.insert("users", users("mail"));
    declare(&p, "mail");
    p.ok("sync");
    p
}

fn accepts(db: &Db, user: Document) -> bool {
    let reply = db.attempt(doc! { "insert": "users", "documents": [&user] }).unwrap();
    let is_accepted = !reply.contains_key("writeErrors");
    if is_accepted {
        db.delete("users", doc! { "_id": user.get("_id") });
    }
    is_accepted
}

/// The users, their index and their validator are as `declare` has them for `field`.
#[track_caller]
fn assert_is_on(db: &Db, field: &str) {
    assert_eq!((db.all("users"), db.index_names("users")), (users(field), vec![format!("{field}_1")]));
    let validator = db.options("users").get_document("validator").unwrap().clone();
    assert_eq!(
        validator.get_document("$jsonSchema").unwrap().get_array("required").unwrap(),
        &[Bson::from(field)]
    );
}
