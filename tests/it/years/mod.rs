//! Projects that have lived: patches on the same fields, old checkouts, failed deploys and neighbours.

mod checkouts;
mod edits;
mod histories;
mod order;
mod reuse;
mod stakes;
mod superseded;

use crate::rig::*;

const LOOSE: &str = "{ fullName: { $exists: false } }";
const STRICT: &str = "{ firstName: { $exists: true }, fullName: { $exists: false } }";

fn patch(test: &str, up: &str, down: &str) -> String {
    format!(
        "export const test = () => {test};\nexport const up = () => {up};\nexport const down = () => {down};\n"
    )
}

/// The README's patch.
fn full_name(pending: &str) -> String {
    let up = "db.users.updateMany(pending, [{ $set: { fullName: { $concat: ['$firstName', ' ', '$lastName'] } } }])";
    let down = "db.users.updateMany({}, { $unset: { fullName: 1 } })";
    format!("const pending = {pending};\n{}", patch("db.users.countDocuments(pending)", up, down))
}

/// Makes `fullName` the `name`, and takes the parts away.
fn short_name() -> String {
    patch(
        "db.users.countDocuments({ fullName: { $exists: true } })",
        "db.users.updateMany({ fullName: { $exists: true } }, { $rename: { fullName: 'name' }, $unset: { firstName: 1, lastName: 1 } })",
        "db.users.updateMany({}, { $rename: { name: 'fullName' } })",
    )
}

const FIRST: &str = "version-1/01-full-name.js";
const SECOND: &str = "version-2/01-name.js";

fn old_user(id: i32) -> Document {
    doc! { "_id": id, "firstName": "Ann", "lastName": format!("No{id}") }
}

fn new_user(id: i32) -> Document {
    doc! { "_id": id, "name": format!("Ann No{id}") }
}

/// Two users who have gone through both patches.
fn migrated(first: &str, second: &str) -> Project {
    let p = Project::new();
    p.db.insert("users", [1, 2].map(old_user));
    p.write(FIRST, first);
    p.write(SECOND, second);
    p.ok("sync");
    p
}
