use super::*;

fn without_parts() -> String {
    patch(
        "db.users.countDocuments({ firstName: { $exists: true } })",
        "db.users.updateMany({}, { $unset: { firstName: 1 } })",
        "{}",
    )
}

#[test]
fn an_edit_or_a_prune_beneath_a_patch_that_took_its_fields_is_refused() {
    let p = migrated(&full_name(LOOSE), &without_parts());
    p.edit(FIRST, "' '", "'  '.trim()");
    p.write("init/new.js", "db.log.insertOne({ did: 'init' })");
    let before = p.db.hash();
    for words in ["sync", "sync --yes --degraded", "sync --dry-run", "patch sync"] {
        p.run(words)
            .exits(2)
            .has("version-2/01-name.js has taken users.firstName")
            .has("miri patch accept version-1 01-full-name.js");
    }
    assert_eq!(p.db.hash(), before);
    p.ok("patch accept --dry-run").has("refresh   version-1/01-full-name.js");
    p.ok("patch accept");
    p.ok("patch accept version-1 01-full-name").has("Nothing to do");
    assert_eq!(p.statuses(), "new New, 01-full-name Ok, 01-name Ok");

    let edited = p.read(FIRST);
    p.remove(FIRST);
    p.run("sync --prune --yes").exits(2).has("--no-exec");
    assert_eq!(p.db.count("users", doc! { "fullName": { "$regex": "^Ann No" } }), 2);
    p.write(FIRST, edited.replace("'  '", "' '"));
    p.ok("patch apply version-1 01-full-name")
        .has("will be reverted, although version-2/01-name.js has taken");
    assert_eq!(p.db.count("users", doc! { "fullName": null }), 2);
}

#[test]
fn pruning_the_later_patch_too_frees_the_earlier_one() {
    let p = migrated(&full_name(LOOSE), &short_name());
    p.remove("version-1");
    p.remove("version-2");
    p.ok("sync --prune");
    assert_eq!((p.statuses(), p.db.all("users")), ("".into(), vec![doc! { "_id": 1 }, doc! { "_id": 2 }]));
}

#[test]
fn an_edit_beneath_a_patch_that_rewrote_its_values_runs_only_on_request() {
    let upper = patch(
        "db.users.countDocuments({ fullName: /n/ })",
        "db.users.updateMany({}, [{ $set: { fullName: { $toUpper: '$fullName' } } }])",
        "{}",
    );
    let p = migrated(&full_name(LOOSE), &upper);
    p.edit(FIRST, "' '", "'-'");
    p.run("sync").exits(2).has("do not bring back users.fullName in _id 1");
    p.ok("patch apply version-1 01-full-name").has("version-2/01-name.js wrote users.fullName after it");
    assert_eq!(p.db.count("users", doc! { "fullName": "Ann-No1" }), 1);
}

#[test]
fn an_irreversible_patch_is_reverted_only_on_request_and_says_so() {
    let p = Project::with(&["a", "b"]);
    p.write("g/a.js", marker("a") + "export const irreversible = true;");
    p.write(
        "g/b.js",
        patch("1", "db.log.insertOne({ did: 'up b' })", "{}") + "export const irreversible = true;",
    );
    p.ok("sync");
    p.edit("g/b.js", "up b", "new b");
    p.ok("sync");
    p.edit("g/a.js", "up a", "new a");
    p.run("sync --yes").exits(2).has("irreversible");
    assert_eq!(p.log(), "up a, up b, new b");
    p.ok("rollback --steps 2")
        .has("g/a.js will be reverted, although it is irreversible")
        .has("g/b.js is irreversible");
    assert_eq!(p.log(), "down a");
}

fn seed(value: i32) -> String {
    patch(
        "1 - db.settings.countDocuments({ _id: 'theme' })",
        &format!("db.settings.insertOne({{ _id: 'theme', value: {value} }})"),
        "db.settings.deleteOne({ _id: 'theme' })",
    )
}

#[test]
fn where_up_never_ran_an_edit_runs_no_down() {
    let (p, row) = (Project::new(), doc! { "_id": "theme", "value": "there before" });
    p.db.insert("settings", [row.clone()]);
    p.write("g/seed.js", seed(1));
    p.ok("sync");
    for value in [2, 3] {
        p.write("g/seed.js", seed(value));
        p.ok("sync").has("never ran here").has("up() was not needed");
        assert_eq!((p.db.all("settings"), p.statuses()), (vec![row.clone()], "seed Ok".into()));
        p.as_first_release();
    }
    p.ok("rollback --dry-run").has("its up() never ran here");
    p.write("g/seed.js", seed(4).replace("theme", "font"));
    p.ok("sync");
    assert_eq!(p.db.count("settings", doc! {}), 2);
    // Now it has run.
    p.write("g/seed.js", seed(5).replace("theme", "font"));
    p.ok("sync").has("reverted  g/seed.js");
    assert_eq!(p.db.all("settings"), [doc! { "_id": "font", "value": 5 }, row]);
}

#[test]
fn the_rule_on_superseded_patches_comes_before_the_new_test() {
    let p = Project::new();
    p.write(FIRST, full_name(LOOSE));
    p.write(SECOND, short_name());
    p.ok("sync");
    p.db.insert("users", [new_user(1)]);
    p.edit(FIRST, "' '", "'-'");
    p.ok("sync --degraded").has("Superseded");
    assert_eq!((p.db.all("users"), p.statuses()), (vec![new_user(1)], "01-full-name Ok, 01-name Ok".into()));
}

#[test]
fn an_edited_patch_that_was_baselined_is_held() {
    let p = Project::with(&["a"]);
    p.ok("baseline");
    p.edit("g/a.js", "up a", "new a");
    p.ok("sync").has("baselined");
    p.as_first_release();
    p.ok("sync --all").has("baselined");
    p.db.delete("migrations_journal", doc! {});
    p.ok("sync").has("no longer tells");
    assert_eq!((p.log(), p.statuses()), ("".into(), "a Changed".into()));
}

#[test]
fn an_edit_that_only_newer_rules_see_is_held() {
    let p = Project::new();
    p.write(
        "g/a.js",
        "const all = [], add = (list, x) => list.push(x), size = add(all, 1);\n".to_owned()
            + &marker("a").replace("'up a'", "'up ' + all"),
    );
    p.ok("sync");
    let record = p.db.one("migrations", doc! {});
    p.as_first_release();
    p.edit("g/a.js", "all, 1", "all, 2");
    p.ok("sync").has("may have seen no change in this edit");
    assert_eq!((p.log(), p.statuses()), ("up 1".into(), "a Changed".into()));
    let stored_today = doc! { "past": record.get("past"), "comparisonRules": record.get("comparisonRules") };
    p.db.update("migrations", doc! {}, doc! { "$set": stored_today });
    p.ok("sync");
    assert_eq!(p.log(), "down a, up 2");
}

#[test]
fn an_upgrade_reverts_nothing_where_only_a_longer_table_of_writes_sees_an_edit() {
    let p = Project::new();
    let hiding = |name: &str| format!("const hidden = db.done.hideIndex('{name}');\n{}", marker("a"));
    p.db.create_indexes("done", [("one", doc! { "x": 1 }), ("two", doc! { "y": 1 })]);
    p.write("g/a.js", hiding("one"));
    p.ok("sync");
    // The second release stored no version of its rules.
    p.db.update("migrations", doc! {}, doc! { "$unset": { "comparisonRules": 1 } });
    p.write("g/a.js", hiding("two"));
    p.ok("sync").has("may have seen no change in this edit");
    assert_eq!(p.log(), "up a");
}

#[test]
fn rollback_to_an_edited_patch_reverts_those_that_first_followed_it() {
    let p = Project::with(&["a", "b", "c"]);
    p.ok("sync");
    p.edit("g/a.js", "up a", "new a");
    p.ok("sync");
    p.log();
    let planned = |words: &str| {
        p.json(words)["steps"]
            .as_array()
            .unwrap()
            .iter()
            .map(|step| step["name"].as_str().unwrap())
            .collect::<String>()
    };
    for _ in ["now", "from the first release"] {
        assert_eq!(
            (planned("rollback --to g/a --dry-run"), planned("rollback --to g/b --dry-run")),
            ("c.jsb.js".into(), "c.js".into())
        );
        p.as_first_release();
    }
    p.ok("rollback --to g/a");
    assert_eq!(p.log(), "down c, down b");
}

#[test]
fn the_last_run_is_the_one_that_failed() {
    let p = Project::with(&["a"]);
    p.ok("sync");
    p.write("g/b.js", marker("b").replace("db.done.updateOne", "missing"));
    p.run("sync").exits(1).lacks("Done: nothing").has("Partly done: apply g/b.js (it may have changed data)");
    p.run("rollback --last-run").exits(5).has("miri repair --revert");
    p.ok("repair --revert");
    p.ok("rollback --last-run").has("the last run failed");
    assert_eq!(p.log(), "up a, up b, down b");

    // A deploy that fails on an index has no entry in the journal.
    p.write("g/b.js", marker("b"));
    p.ok("sync");
    p.db.insert("users", [doc! {}, doc! {}]);
    p.write("indexes/users.json", r#"[[{ "email": 1 }, { "unique": true }]]"#);
    p.run("sync").exits(1).has("Done: nothing");
    p.ok("rollback --last-run").has("Nothing to do");
    assert_eq!(p.statuses(), "a Ok, b Ok");
}

#[test]
fn an_edit_is_refused_where_only_the_field_that_it_made_was_taken() {
    let has_it = "{ fullName: { $exists: true } }";
    let rename = format!("db.users.updateMany({has_it}, {{ $rename: {{ fullName: 'name' }} }})");
    let p = migrated(&full_name(LOOSE), &patch(&format!("db.users.countDocuments({has_it})"), &rename, "{}"));
    p.edit(FIRST, "' '", "'  '.trim()");
    p.run("sync --degraded").exits(2).has("has taken users.fullName");
}
