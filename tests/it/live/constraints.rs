//! One commit changes a patch and the constraints around it.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use super::*;
use crate::rig::{
    database::block_on,
    imitation::{Answer, Imitation, name_of},
};

fn commit_the_rename(p: &Project) {
    p.write("g/1.js", renaming("mail", "email") + "export const idempotent = true;");
    declare(p, "email");
}

#[test]
fn a_required_unique_field_is_renamed_in_one_sync_and_undone() {
    let p = with_mail();
    commit_the_rename(&p);
    p.ok("sync --dry-run").has("loosened for g/1.js").has("after g/1.js");
    p.ok("rehearse");
    p.configure(json!({ "protected": true }));
    p.ok("sync --agree drop-index:users.mail_1").lacks("warning");
    assert_is_on(&p.db, "email");
    p.ok("undo --yes").lacks("warning");
    assert_is_on(&p.db, "mail");
}

#[test]
fn a_run_that_fails_in_between_says_what_is_off_and_enforces_all_it_can() {
    let p = with_mail();
    commit_the_rename(&p);
    let half = "db.users.updateOne({ _id: 1 }, { $rename: { mail: 'email' } }); throw new Error('stop');";
    p.edit("g/1.js", "db.users.updateMany(pending", &format!("{half} db.users.updateMany(pending"));
    p.run("sync").exits(1).has("the validator of users is loosened").has("users (mail) is unique only among");
    p.run("status --check --no-test").exits(3).has("loosened").has("stand-in");
    let verdicts = [
        doc! { "_id": 9, "mail": "new" },
        doc! { "_id": 9, "email": "new" },
        doc! { "_id": 9, "mail": "new", "email": "new" },
        doc! { "_id": 9 },
        doc! { "_id": 9, "mail": 5 },
        doc! { "_id": 9, "mail": "new", "other": 1 },
        doc! { "_id": 9, "mail": "u2@example.com" },
        doc! { "_id": 9, "email": "u1@example.com" },
    ]
    .map(|user| accepts(&p.db, user));
    assert_eq!(verdicts, [true, true, true, false, false, false, false, false]);
    p.ok("undo --yes");
    assert_is_on(&p.db, "mail");
    p.run("sync").exits(1);
    p.edit("g/1.js", half, "");
    p.ok("sync --no-drop");
    assert_is_on(&p.db, "email");
}

/// Kills a sync once the server has got its `number`th change to `users`. Returns false if it has fewer.
fn kill_at(p: &Project, number: usize) -> bool {
    let (seen, is_due) = (AtomicUsize::new(0), Arc::new(AtomicBool::new(false)));
    let notify = is_due.clone();
    let answer = move |command: &Document| {
        let is_change = ["collMod", "createIndexes", "dropIndexes", "update"].contains(&name_of(command))
            && command.get_str(name_of(command)) == Ok("users");
        match is_change && seen.fetch_add(1, SeqCst) == number {
            true => {
                notify.store(true, SeqCst);
                Answer::Silence
            }
            false => Answer::Pass,
        }
    };
    let imitation = Imitation::before(p, answer, |_| {});
    let mut run = p.start("sync");
    wait_until("it is at that change, or has ended", || is_due.load(SeqCst) || run.has_ended());
    run.kill();
    let its_commands =
        doc! { "appName": { "$regex": "^miri-" }, "ns": { "$regex": format!("^{}\\.", p.db.name()) } };
    let is_building = || {
        p.db.list(doc! { "listIndexes": "users", "includeBuildUUIDs": true })
            .iter()
            .any(|index| index.contains_key("buildUUID"))
    };
    wait_until("its last change is done", || {
        p.db.operations(its_commands.clone()).is_empty() && !is_building()
    });
    p.edit("../.mirirc", &format!(":{}/", imitation.port), &format!(":{}/", p.port));
    p.expire_lock();
    is_due.load(SeqCst)
}

fn kill_at_each_change(finish: impl Fn(&Project)) {
    let killed = (0..).take_while(|number| {
        let p = with_mail();
        commit_the_rename(&p);
        let was_killed = kill_at(&p, *number);
        if was_killed {
            assert!(!accepts(&p.db, doc! { "_id": 9 }), "the validator is off after change {number}");
            let mut twin = p.db.one("users", doc! { "_id": 1 });
            twin.insert("_id", 9);
            assert!(!accepts(&p.db, twin), "uniqueness is off after change {number}");
            finish(&p);
        }
        was_killed
    });
    assert_eq!(killed.count(), 8);
}

#[test]
fn killed_at_each_change_the_next_sync_finishes_it() {
    kill_at_each_change(|p| {
        let is_tightened =
            p.db.options("users").get_document("validator").unwrap().contains_key("$jsonSchema")
                && p.db.index_names("users") == ["email_1"];
        if !is_tightened {
            p.run("status --check --no-test").exits(3);
        }
        p.ok("sync");
        assert_is_on(&p.db, "email");
    });
}

#[test]
fn killed_at_each_change_an_undo_takes_it_back() {
    kill_at_each_change(|p| {
        p.ok("undo --yes --force");
        assert_is_on(&p.db, "mail");
    });
}

#[test]
fn two_renames_and_a_nested_field_pass_under_one_validator() {
    let p = Project::new();
    let schema = |mail: &str, zip: &str| {
        let address = json!({ "required": [zip], "properties": { zip: {} }, "additionalProperties": false });
        json!({ "validator": { mail: { "$type": "string" }, "$jsonSchema": { "required": ["address"], "properties": { "address": address } } } }).to_string()
    };
    p.db.insert("users", [doc! { "_id": 1, "mail": "a", "address": { "zip": 1 } }]);
    p.write("_schema/users.json", schema("mail", "zip"));
    p.ok("sync");
    p.write("g/1.js", renaming("mail", "email"));
    p.write("g/2.js", renaming("address.zip", "address.code"));
    p.write("g/3.js", renaming("address.code", "address.postcode"));
    p.write("_schema/users.json", schema("email", "postcode"));
    p.ok("sync --steps 1").has("until a sync that applies all patches, the validator of users is loosened");
    p.ok("sync");
    assert_eq!(p.db.all("users"), [doc! { "_id": 1, "address": { "postcode": 1 }, "email": "a" }]);
    p.ok("status --check --no-test");
}

#[test]
fn a_lifetime_waits_for_the_patch_that_archives() {
    let p = Project::new();
    let long_ago = mongodb::bson::DateTime::from_millis(0);
    p.db.insert("users", (0..300).map(|id| doc! { "_id": id, "at": long_ago }));
    p.write("indexes/users.json", r#"[[{ "at": 1 }, { "expireAfterSeconds": 60 }]]"#);
    let check = "if (db.users.getIndexes().length > 1) throw new Error('the TTL came first');";
    p.write(
        "g/1.js",
        patch("{}", &format!("{check} db.users.aggregate([{{ $merge: 'archive' }}]).toArray()"), ""),
    );
    p.ok("indexes sync").has("index users.at_1 waits for a pending patch");
    p.ok("sync");
    assert_eq!((p.db.count("archive", doc! {}), p.db.index_names("users")), (300, vec!["at_1".into()]));
}

#[test]
fn duplicates_are_removed_before_their_unique_index_on_each_tenant() {
    let p = Project::new();
    let tenants = [0, 1].map(|number| p.db.sibling(&format!("{}_t{number}", p.db.name())));
    p.configure(json!({ "databases": [format!("{}_t*", p.db.name())], "undo": true }));
    let with_twin = || users("mail").into_iter().chain([doc! { "_id": 4, "mail": "u1@example.com" }]);
    tenants.iter().for_each(|db| db.insert("users", with_twin()));
    declare(&p, "mail");
    let twins = "db.users.aggregate([{ $group: { _id: '$mail', ids: { $push: '$_id' } } }, { $match: { 'ids.1': { $exists: true } } }])";
    p.write(
        "g/0.js",
        patch(
            "{ _id: 4 }",
            &format!(
                "{twins}.forEach(({{ ids }}) => db.users.deleteMany({{ _id: {{ $in: ids.slice(1) }} }}))"
            ),
            "",
        ),
    );
    p.ok("sync");
    tenants.iter().for_each(|db| assert_is_on(db, "mail"));
    commit_the_rename(&p);
    p.ok("sync");
    tenants.iter().for_each(|db| assert_is_on(db, "email"));
    p.ok("undo --yes");
    tenants.iter().for_each(|db| assert_is_on(db, "mail"));
    p.ok("undo --yes");
    assert_eq!(tenants[1].all("users"), with_twin().collect::<Vec<_>>());
    tenants.iter().for_each(|db| drop(block_on(db.0.drop())));
}
