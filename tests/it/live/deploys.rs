//! `afterDeploy`, `--before-deploy` and `create --rename`.

use super::*;

fn expanded() -> Project {
    let p = with_mail();
    p.ok("create --rename users.mail=email");
    declare(&p, "email");
    p.ok("sync --before-deploy").has("Waiting for a plain `miri sync`").has("(afterDeploy)").lacks("warning");
    p
}

#[test]
fn the_created_patches_pass_the_check_and_the_rehearsal() {
    let p = with_mail();
    p.ok("create --rename users.mail=email --ts");
    declare(&p, "email");
    p.ok("check").lacks("note");
    p.ok("rehearse").has("0 findings");
    p.ok("sync");
    assert_is_on(&p.db, "email");
    p.ok("status --check");
}

#[test]
fn what_the_old_version_writes_in_between_is_carried_over() {
    let p = expanded();
    assert_eq!(p.db.index_names("users").len(), 2);
    p.db.insert("users", [doc! { "_id": 4, "mail": "late" }, doc! { "_id": 5, "mail": "later" }]);
    // The first takes over the address that the outdated copy of the second still holds.
    for (id, mail) in [(2, "moved"), (1, "u2@example.com")] {
        p.db.update("users", doc! { "_id": id }, doc! { "$set": { "mail": mail } });
    }
    p.run("status --check --no-test").exits(3);
    p.ok("status --check --before-deploy").has("Degraded").has("left to the sync after the deploy");
    assert_eq!(p.json("sync --before-deploy")["steps"], json!([]));
    p.ok("rehearse").has("0 findings");
    let between = p.db.all("users");
    p.ok("sync").has("removes a field that it reads").lacks("warning");
    let emails =
        || Vec::from_iter(p.db.all("users").iter().map(|user| user.get_str("email").unwrap().to_owned()));
    assert_eq!(emails(), ["u2@example.com", "moved", "u3@example.com", "late", "later"]);
    assert_eq!(
        (p.db.count("users", doc! { "mail": { "$exists": true } }), p.db.index_names("users")),
        (0, vec!["email_1".into()])
    );
    p.ok("undo --yes");
    assert_eq!(p.db.all("users"), between);
    p.ok("status --check --before-deploy --no-test");
}

#[test]
fn an_address_that_an_outdated_copy_holds_does_not_block_the_contract() {
    let p = expanded();
    p.db.update("users", doc! { "_id": 1 }, doc! { "$set": { "mail": "moved" } });
    p.db.insert("users", [doc! { "_id": 4, "mail": "u1@example.com" }]);
    p.ok("sync");
    assert_eq!(
        [1, 4].map(|id| p.db.one("users", doc! { "_id": id })),
        [doc! { "_id": 1, "email": "moved" }, doc! { "_id": 4, "email": "u1@example.com" }]
    );
}

#[test]
fn after_the_contract_no_repair_copies_a_stale_value() {
    let p = Project::new();
    p.db.insert("users", users("mail"));
    p.ok("create --rename users.mail=email");
    p.ok("sync");
    p.db.update("users", doc! { "_id": 1 }, doc! { "$set": { "mail": "stale" } });
    p.db.insert("users", [doc! { "_id": 4, "mail": "straggler" }]);
    p.ok("sync --degraded");
    p.ok("sync --all");
    assert_eq!(p.db.one("users", doc! { "_id": 1 }).get_str("email"), Ok("u1@example.com"));
    assert_eq!(p.db.one("users", doc! { "_id": 4 }).get_str("email"), Ok("straggler"));
}

#[test]
fn a_held_repair_holds_the_contract_before_anything_is_loosened() {
    let p = Project::new();
    p.db.insert("users", users("mail"));
    p.write("indexes/users.json", r#"[[{ "mail": 1 }, { "unique": true }]]"#);
    // This `up()` is wider than its `test()`, so it would replace an address that the new version has edited.
    p.write(
        "g/1.js",
        patch("{ email: { $exists: false } }", "db.users.updateMany({}, [{ $set: { email: '$mail' } }])", ""),
    );
    p.ok("sync");
    p.db.update("users", doc! { "_id": 1 }, doc! { "$set": { "email": "edited" } });
    p.db.insert("users", [doc! { "_id": 4, "mail": "late" }]);
    let unset =
        patch("{ mail: { $exists: true } }", "db.users.updateMany(pending, { $unset: { mail: 1 } })", "");
    p.write("g/2.js", unset + "export const afterDeploy = true;");
    p.write("indexes/users.json", "[]");
    let before = p.db.all("users");
    p.run("sync")
        .exits(2)
        .has("g/2.js is held")
        .has("the repair of that patch is held")
        .has("miri explain held");
    assert_eq!((p.db.all("users"), p.db.index_names("users")), (before, vec!["mail_1".into()]));
    p.edit("g/1.js", "updateMany({}", "updateMany(pending");
    p.ok("patch accept g");
    p.ok("sync");
    assert_eq!(p.db.one("users", doc! { "_id": 4 }), doc! { "_id": 4, "email": "late" });
}

#[test]
fn adding_the_mark_is_no_change_and_it_is_for_patches_alone() {
    let p = Project::with(&["a"]);
    p.ok("sync");
    p.write("g/a.js", marker("a") + "export const afterDeploy = true;");
    assert_eq!(p.statuses(), "a Ok");
    p.write("init/1.js", "export const afterDeploy = true;");
    p.run("check").exits(2).has("which is for patches");
}

#[test]
fn a_nested_field_is_renamed_and_one_within_an_array_is_left_alone() {
    let p = Project::new();
    let before = [
        doc! { "_id": 1, "address": { "zip": 1, "city": "A" } },
        doc! { "_id": 2 },
        doc! { "_id": 3, "address": { "zip": Bson::Null } },
    ];
    p.db.insert("users", before.clone());
    p.ok("create --rename users.address.zip=post.code");
    p.ok("rehearse").has("0 findings").lacks("not-reversible");
    p.db.insert("users", [doc! { "_id": 4, "address": [{ "zip": 1 }, { "zip": 2 }] }]);
    p.run("sync").exits(1).has(r#"must be an embedded document, and is not in {"_id":4}"#);
    p.db.delete("users", doc! { "_id": 4 });
    p.ok("sync");
    assert_eq!(p.db.all("users")[0], doc! { "_id": 1, "address": { "city": "A" }, "post": { "code": 1 } });
    p.ok("rollback --steps 2");
    assert_eq!(p.db.all("users"), before);
}

#[test]
fn an_old_checkout_is_told_that_nothing_needs_doing() {
    let p = with_mail();
    p.write("g/0.js", marker("0"));
    let old = p.commit();
    p.ok("create --rename users.mail=email");
    declare(&p, "email");
    p.commit();
    p.ok("sync --before-deploy");
    let definitions = || (p.db.indexes("users"), p.db.options("users"));
    let between = definitions();
    p.git(&format!("checkout -q {old}"));
    let ran = p.ok("sync --degraded");
    let (_, advice) = ran.stderr.split_once(". ").unwrap();
    assert!(
        advice.starts_with("Nothing needs doing") && ran.stderr.matches("warning").count() == 1,
        "{}",
        ran.stderr
    );
    assert_eq!(definitions(), between);
    p.git("checkout -q -");
    p.ok("sync");
    p.git(&format!("checkout -q {old}"));
    p.ok("sync")
        .has("create index users.mail_1")
        .has("have removed users.mail, which this version may still need");
    assert_is_on(&p.db, "email");
}
