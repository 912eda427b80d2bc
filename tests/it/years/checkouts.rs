use super::*;

const UNIQUE: &str = r#"[{ "name": 1 }, [{ "email": 1 }, { "unique": true }]]"#;

fn last_week(p: &Project) {
    p.write("g/a.js", marker("a"));
    p.write("indexes/users.json", r#"[{ "name": 1 }]"#);
    p.write("_schema/users.json", "{}");
}

fn this_week(p: &Project) {
    p.write("g/a.js", marker("a").replace("up a", "new a"));
    p.write("indexes/users.json", UNIQUE);
    p.write("_schema/users.json", r#"{ "validator": { "email": { "$type": "string" } } }"#);
}

#[track_caller]
fn assert_has_this_weeks(p: &Project, expected: bool) {
    assert_eq!(
        (p.db.index_names("users").len() == 2, p.db.options("users").contains_key("validator")),
        (expected, expected)
    );
}

#[test]
fn later_patches_show_that_the_database_is_ahead() {
    let p = Project::with(&["b"]);
    this_week(&p);
    p.ok("sync");
    p.log();
    last_week(&p);
    p.remove("g/b.js");
    p.ok("sync --degraded")
        .has("ahead")
        .has("revert g/a.js, drop index users.email_1, modify schema users")
        .has("miri patch remove --no-exec g b.js")
        .has("--prune");
    for words in ["indexes sync", "schema sync", "patch sync"] {
        p.ok(words).has("ahead");
    }
    assert_has_this_weeks(&p, true);
    assert_eq!(p.log(), "");
    p.ok("patch remove --no-exec g b");
    p.ok("sync").lacks("ahead");
    assert_has_this_weeks(&p, false);
    assert_eq!(p.log(), "down a, up a");
}

#[test]
fn git_shows_it_where_no_patch_does() {
    let p = Project::new();
    last_week(&p);
    let old = p.commit();
    p.ok("sync");
    this_week(&p);
    p.commit();
    p.ok("sync");
    p.git(&format!("checkout -q {old}"));
    p.log();
    p.as_first_release();
    // What the old checkout does is journalled with the old commit, which must not pass for the newest.
    for name in ["init/1.js", "init/2.js"] {
        p.write(name, "db.other.insertOne({})");
        p.ok("sync").has("deployed from the later commit");
        assert_has_this_weeks(&p, true);
    }
    assert_eq!(p.log(), "");
    p.ok("sync --prune");
    assert_has_this_weeks(&p, false);
    p.write("indexes/users.json", "[]");
    p.ok("sync").has("dropped");
}

#[test]
fn status_and_sync_agree_that_a_checkout_is_behind() {
    let p = Project::with(&["a"]);
    let old = p.commit();
    p.write("g/a.js", marker("a") + "export const retired = true;");
    p.commit();
    p.ok("sync");
    p.git(&format!("checkout -q {old}"));
    p.db.delete("done", doc! {});
    p.ok("sync --degraded").has("no repair is to run");
    assert_eq!(p.tested_statuses(), "a Superseded");
}

#[test]
fn a_later_commit_may_delete_files_and_indexes() {
    let p = Project::with(&["b"]);
    this_week(&p);
    p.commit();
    p.ok("sync");
    p.remove("g/b.js");
    p.write("indexes/users.json", "[]");
    p.commit();
    p.ok("sync").lacks("ahead");
    assert_eq!(p.db.index_names("users"), [""; 0]);

    let without_git = Project::with(&["0-old", "b"]);
    this_week(&without_git);
    without_git.ok("sync");
    without_git.remove("g/0-old.js");
    without_git.write("indexes/users.json", "[]");
    without_git.ok("sync").lacks("ahead").has("dropped");
}

fn service(of: &Project, collection: &str, index: &str) -> Project {
    let p = Project::new();
    p.configure(json!({ "db": of.uri() }));
    p.write(
        "version-1/01-init.js",
        patch(
            &format!("1 - db.{collection}.countDocuments()"),
            &format!("db.{collection}.insertOne({{}})"),
            &format!("db.{collection}.drop()"),
        ),
    );
    p.write("indexes/users.json", index);
    p
}

#[test]
fn named_services_keep_their_own_state_and_each_others_indexes() {
    let shared = Project::new();
    let (shop, mail) =
        (service(&shared, "orders", UNIQUE), service(&shared, "letters", r#"[{ "name": 1 }]"#));
    shop.configure(json!({ "project": "shop" }));
    shop.ok("sync");
    mail.ok("sync").has("this state is of the project `shop`").lacks("dropped");
    mail.configure(json!({ "project": "mail" }));
    for words in ["sync", "status --no-test", "rollback"] {
        mail.run(words).exits(2).has("the project `shop`").has("set `collection`");
    }
    mail.configure(json!({ "collection": "mail_migrations" }));
    mail.ok("sync");
    mail.ok("status --check --no-test");
    shop.write("indexes/users.json", "[]");
    shop.ok("sync");
    assert_eq!(shared.db.index_names("users"), ["name_1"]);
    assert_eq!((shared.db.count("orders", doc! {}), shared.db.count("letters", doc! {})), (1, 1));
}

#[test]
fn without_names_a_strangers_patch_is_no_edit() {
    let shared = Project::new();
    let (shop, mail) = (service(&shared, "orders", UNIQUE), service(&shared, "letters", "[]"));
    shop.ok("sync");
    for _ in ["now", "from the first release"] {
        mail.run("sync")
            .exits(2)
            .has("that changed orders, and the file works on letters")
            .has("another service");
        shared.as_first_release();
    }
    assert_eq!((shared.db.count("orders", doc! {}), shared.db.index_names("users").len()), (1, 2));

    // A misspelt collection changed nothing, and mending it is an edit.
    let p = Project::new();
    p.db.insert("users", [doc! {}]);
    p.write("g/a.js", patch("1", "db.usres.updateMany({}, { $set: { a: 1 } })", "{}"));
    p.ok("sync");
    p.edit("g/a.js", "usres", "users");
    p.ok("sync");
    assert_eq!(p.db.count("users", doc! { "a": 1 }), 1);
}

#[test]
fn setup_names_the_project_and_protects_production() {
    let p = Project::new();
    p.remove("../.mirirc");
    p.ok("setup");
    let config: Value = serde_json::from_str(&p.read("../.mirirc")).unwrap();
    assert_eq!(
        (&config["project"], &config["environments"]["production"]["protected"]),
        (&json!("my café"), &json!(true))
    );
    p.ok("check");
}

#[test]
fn a_hotfix_on_an_old_commit_is_behind_and_a_squashed_merge_is_not() {
    let p = Project::new();
    p.write("indexes/users.json", r#"[{ "name": 1 }]"#);
    let old = p.commit();
    p.write("indexes/users.json", UNIQUE);
    p.commit();
    p.ok("sync");
    p.git(&format!("checkout -q {old}"));
    p.write("../app.js", "fixed");
    p.commit();
    p.ok("sync").has("whose edits this branch lacks, so miri did not drop index users.email_1");
    assert_eq!(p.db.index_names("users").len(), 2);

    p.write("indexes/users.json", UNIQUE.replace(r#"{ "name": 1 }, "#, ""));
    p.commit();
    p.ok("sync").lacks("ahead");
    assert_eq!(p.db.index_names("users"), ["email_1"]);
}
