use mongodb::bson::DateTime;

use super::*;
use crate::rig::terminal::Terminal;

fn protected() -> Project {
    let p = Project::new();
    p.configure(json!({ "protected": true }));
    p
}

fn hours_old(count: i32, hours: i64) -> impl Iterator<Item = Document> {
    (0..count).map(
        move |_| doc! { "at": DateTime::from_millis(DateTime::now().timestamp_millis() - hours * 3_600_000) },
    )
}

#[test]
fn a_lifetime_or_a_cap_that_deletes_now_is_destructive() {
    let p = protected();
    let lifetime = |seconds: i32| {
        p.write("indexes/events.json", format!(r#"[[{{ "at": 1 }}, {{ "expireAfterSeconds": {seconds} }}]]"#))
    };
    p.db.insert("events", hours_old(100, 2));
    lifetime(3600);
    p.run("sync").exits(2).has("create index events.at_1: 100 documents will expire");
    lifetime(86_400);
    p.ok("sync");
    lifetime(3600);
    p.run("indexes sync").exits(2).has("modify index events.at_1: 100 documents will expire");
    p.remove("indexes");
    // Older servers cannot resize a capped collection.
    if Mongod::major_version() < 6 {
        return assert_eq!(p.db.count("events", doc! {}), 100);
    }

    p.write("_schema/recent.json", r#"{ "capped": true, "size": 100000, "max": 100 }"#);
    p.write("_schema/readings.json", r#"{ "timeseries": { "timeField": "at" } }"#);
    p.ok("sync");
    p.db.insert("recent", hours_old(100, 0));
    p.db.insert("readings", hours_old(7, 2));
    p.edit("_schema/recent.json", "100 }", "40 }");
    p.edit("_schema/readings.json", "} }", r#"}, "expireAfterSeconds": 60 }"#);
    p.run("schema sync").exits(2).has("the cap deletes 60 documents").has("7 documents will expire");
    assert_eq!((p.db.count("events", doc! {}), p.db.count("recent", doc! {})), (100, 100));
    p.ok("sync --yes").has("the cap deletes 60 documents");
}

#[test]
fn what_an_init_script_puts_at_stake_needs_consent_too() {
    let p = protected();
    p.write("init/seed.js", "db.events.insertOne({ at: new Date(0) })");
    p.write("indexes/events.json", r#"[[{ "at": 1 }, { "expireAfterSeconds": 60 }]]"#);
    p.run("sync").exits(2).has("1 document will expire");
    assert_eq!(p.db.index_names("events"), [""; 0]);
}

#[test]
fn the_prompt_gives_sizes_and_takes_only_yes() {
    let p = protected();
    p.db.insert("users", [old_user(1)]);
    p.write(FIRST, full_name(LOOSE));
    p.write("indexes/users.json", r#"[[{ "email": 1 }, { "unique": true }]]"#);
    p.ok("sync");
    p.edit(FIRST, "' '", "'-'");
    p.write("indexes/users.json", "[]");
    p.ok("sync --dry-run")
        .has("it enforces uniqueness, ")
        .has("KiB, 0 uses")
        .has("down() writes users: fullName");
    let mut terminal = Terminal::start(&mut p.command("sync"));
    terminal.wait_for("Type `yes`");
    terminal.type_line("y");
    assert!(terminal.finish("declined", 2).contains("down() writes users: fullName"));
    assert_eq!(p.db.index_names("users"), ["email_1"]);
}

#[test]
fn a_collection_that_a_patch_renames_onto_is_not_made_first_nor_replaced_later() {
    let p = Project::new();
    p.db.insert("people", (0..100).map(|n| doc! { "n": n }));
    p.write(
        "g/rename.js",
        patch(
            "db.people.countDocuments()",
            "db.people.renameCollection('users')",
            "db.users.renameCollection('people')",
        ),
    );
    p.write("indexes/users.json", r#"[{ "n": 1 }]"#);
    p.write("_schema/users.json", r#"{ "validator": { "n": { "$gte": 0 } } }"#);
    p.ok("indexes sync").has("wait for the pending patch");
    p.ok("sync");
    p.ok("status --check --no-test");
    assert_eq!((p.db.count("users", doc! {}), p.db.index_names("users")), (100, vec!["n_1".into()]));

    p.edit("g/rename.js", "('users')", "('users', true)");
    p.ok("patch accept");
    p.db.insert("people", [doc! { "n": 100 }]);
    p.ok("sync --degraded").has("g/rename.js is held: it would replace users");
    assert_eq!((p.db.count("users", doc! {}), p.db.count("people", doc! {})), (100, 1));
}
