use super::*;

#[test]
fn a_superseded_patch_is_never_repaired_until_the_later_one_is_rolled_back() {
    let p = migrated(&full_name(LOOSE), &short_name());
    p.as_first_release();
    let status = p.json("status --check");
    assert_eq!(
        (&status["patches"][0]["status"], &status["patches"][0]["supersededBy"]),
        (&json!("Superseded"), &json!(SECOND))
    );
    p.ok("sync --degraded --dry-run").has("Nothing to do");
    p.ok("sync --degraded")
        .has("01-full-name.js is Superseded: version-2/01-name.js has taken users.firstName");
    p.ok("sync --all").lacks("applied   version-1");
    p.run("patch apply version-1 01-full-name").exits(2).has("--force");
    // The later patch's file is gone, and its record speaks for it.
    p.remove(SECOND);
    p.ok("sync --degraded");
    p.ok("patch sync --remote --degraded");
    assert_eq!(p.db.all("users"), [1, 2].map(new_user));

    p.ok("rollback");
    p.db.insert("users", [old_user(3)]);
    p.ok("sync --degraded");
    assert_eq!(p.db.count("users", doc! { "fullName": { "$in": ["Ann No1", "Ann No2", "Ann No3"] } }), 3);
}

#[test]
fn patches_that_were_never_needed_supersede_too_and_force_overrides_it() {
    let p = Project::new();
    p.write(FIRST, full_name(LOOSE));
    p.write(SECOND, short_name());
    p.ok("sync");
    p.db.insert("users", [new_user(1)]);
    p.ok("sync --degraded").has("Superseded");
    assert_eq!(p.db.all("users"), [new_user(1)]);
    p.ok("patch apply version-1 01-full-name --force");
    assert_eq!(p.db.count("users", doc! { "fullName": { "$type": "null" } }), 1);
}

#[test]
fn a_chain_whose_filters_exclude_new_shapes_is_repaired_from_end_to_end() {
    let p = migrated(&full_name(STRICT), &short_name());
    p.db.insert("users", [old_user(3)]);
    let planned = p.json("sync --degraded --dry-run");
    let steps: Vec<_> = planned["steps"]
        .as_array()
        .unwrap()
        .iter()
        .map(|step| (step["name"].as_str().unwrap(), step["uncertain"] == true))
        .collect();
    assert_eq!(steps, [("01-full-name.js", false), ("01-name.js", true)]);
    p.ok("sync --degraded");
    assert_eq!(p.db.all("users"), [1, 2, 3].map(new_user));

    // An old version of the application has written one part of a name to a migrated user.
    p.db.update("users", doc! { "_id": 1 }, doc! { "$set": { "firstName": "Bo" } });
    p.ok("sync --degraded").has("Superseded");
    assert_eq!(p.db.count("users", doc! { "name": "Ann No1" }), 1);
}

#[test]
fn a_later_patch_that_failed_half_way_has_taken_its_fields_too() {
    let p = Project::new();
    p.db.insert("users", [1, 2].map(old_user));
    p.write(FIRST, full_name(LOOSE));
    p.write(
        SECOND,
        short_name().replace("lastName: 1 } })", "lastName: 1 } }) && db.log.insertOne({ _id: 1 })"),
    );
    p.db.insert("log", [doc! { "_id": 1 }]);
    p.run("sync").exits(1);
    p.db.delete("log", doc! {});
    p.ok("sync --degraded");
    assert_eq!(p.db.all("users"), [1, 2].map(new_user));
}

#[test]
fn declarations_replace_what_is_inferred_and_are_no_change() {
    let p = migrated(
        &full_name(LOOSE).replace("=> db.users.count", "=> print('tested') ?? db.users.count"),
        &short_name(),
    );
    p.write(SECOND, short_name() + "export const supersedes = ['version-1/01-full-name'];");
    assert_eq!(p.statuses(), "01-full-name Superseded, 01-name Ok");
    p.ok("sync --degraded").lacks("tested").lacks("applied ");
    p.ok("status --check").lacks("tested").has("version-2/01-name.js supersedes it");
    assert_eq!(p.db.all("users"), [1, 2].map(new_user));

    p.write(SECOND, short_name() + "export const supersedes = [];");
    assert_eq!(p.tested_statuses(), "01-full-name Degraded, 01-name Ok");
    p.write(FIRST, p.read(FIRST) + "export const retired = true;");
    p.ok("sync --all").lacks("tested");
    p.ok("status --check").lacks("tested").has("retired");
    assert_eq!(p.db.all("users"), [1, 2].map(new_user));

    p.write(SECOND, short_name() + "export const supersedes = ['version-1/01-ful-name'];");
    p.run("sync").exits(2).has("did you mean `version-1/01-full-name`?");
    p.write(SECOND, short_name() + "export const supersedes = 'version-1/01-full-name';");
    p.run("check").exits(2).has("01-name.js:4:27: the export `supersedes` is not a list");
}

const LINE: &str = "export const supersedes = ['version-1/01-full-name']";

const BY_TRIAL: &str =
    "is Superseded: its test() counts its documents again once version-2/01-name.js has run, and a repair";

fn with_computed_names(patch: &str) -> String {
    let patch = patch
        .replace("{ fullName: 'name' }", "{ [word('fullName')]: word('name') }")
        .replace("firstName: 1, lastName: 1", "[word('firstName')]: 1, [word('lastName')]: 1");
    format!("const word = (text) => decodeURIComponent(text);\n{patch}")
}

#[test]
fn where_names_are_computed_the_worker_or_a_trial_tells() {
    let p = migrated(&full_name(LOOSE), &with_computed_names(&short_name()));
    p.ok("sync --degraded").has("is Superseded").has(LINE);
    // Without what the worker saw, and then without any evidence.
    p.db.update("migrations", doc! {}, doc! { "$unset": { "past.seen": 1 } });
    p.ok("sync --degraded").has(BY_TRIAL);
    p.as_first_release();
    p.db.update("migrations", doc! {}, doc! { "$unset": { "superseded": 1 } });
    p.ok("sync --degraded").has(BY_TRIAL);
    assert_eq!(p.db.all("users"), [1, 2].map(new_user));
}

#[test]
fn a_computed_patch_on_other_fields_does_not_hold_a_repair() {
    let other = patch(
        "db.users.countDocuments({ old: 1 })",
        "db.users.updateMany({}, { $unset: { [decodeURIComponent('old')]: 1 } })",
        "{}",
    );
    let p = Project::new();
    p.db.insert(
        "users",
        [1, 2].map(|id| doc! { "_id": id, "firstName": "Ann", "lastName": "Berg", "old": 1 }),
    );
    p.write(FIRST, full_name(LOOSE));
    p.write(SECOND, other);
    p.ok("sync");
    for id in [3, 4] {
        p.db.insert("users", [old_user(id)]);
        p.ok("sync --degraded").lacks("warning");
        assert_eq!(p.db.count("users", doc! { "fullName": null }), 0);
        p.as_first_release();
    }
}

#[test]
fn a_name_from_the_environment_is_not_stored() {
    let p = Project::new();
    p.db.insert("users", [doc! { "hush-hush": 1 }]);
    p.write(FIRST, patch("1", "db.users.updateMany({}, { $unset: { [__env.FIELD]: 1 } })", "{}"));
    Ran::of(p.command("sync").env("MIRI_FIELD", "hush-hush")).ok();
    assert!(!format!("{:?}", p.db.all("migrations")).contains("hush"));
}

#[test]
fn a_patch_whose_values_a_later_one_rewrote_is_superseded() {
    let p = Project::new();
    let unknown = "{ plan: { $nin: ['free', 'paid'] } }";
    p.db.insert("users", [doc! { "_id": 1, "plan": "paid" }, doc! { "_id": 2 }]);
    p.write(
        "g/1.js",
        patch(
            &format!("db.users.countDocuments({unknown})"),
            &format!("db.users.updateMany({unknown}, {{ $set: {{ plan: 'free' }} }})"),
            "{}",
        ),
    );
    p.write(
        "g/2.js",
        patch(
            "db.users.countDocuments({ plan: /[a-z]/ })",
            "db.users.updateMany({}, [{ $set: { plan: { $toUpper: '$plan' } } }])",
            "{}",
        ),
    );
    p.ok("sync");
    p.ok("sync --degraded").has("g/1.js is Superseded").has("would replace users.plan in _id 1");
    assert_eq!(p.db.all("users"), [doc! { "_id": 1, "plan": "PAID" }, doc! { "_id": 2, "plan": "FREE" }]);
}

#[test]
fn a_seed_is_not_sown_again_after_its_collection_or_its_key_is_gone() {
    let p = Project::new();
    for name in ["flags", "settings"] {
        p.write(
            &format!("g/1-{name}.js"),
            patch(
                &format!("1 - db.{name}.countDocuments({{ key: 'a' }})"),
                &format!("db.{name}.insertOne({{ key: 'a' }})"),
                "{}",
            ),
        );
    }
    p.write("g/2.js", patch("db.flags.countDocuments()", "db.flags.drop()", "{}"));
    p.write(
        "g/3.js",
        patch(
            "db.settings.countDocuments({ key: 'a' })",
            "db.settings.updateMany({}, { $rename: { key: 'k' } })",
            "{}",
        ),
    );
    p.ok("sync");
    p.ok("sync --degraded").has("Nothing to do");
    assert_eq!((p.db.count("flags", doc! {}), p.db.count("settings", doc! {})), (0, 1));
}

#[test]
fn check_notes_likely_pairs_without_a_database() {
    let p = Project::new();
    p.write(FIRST, full_name(LOOSE));
    p.write(SECOND, short_name());
    let notes = p.ok("check --json --db mongodb://127.0.0.1:1/none").json()["notes"].clone();
    assert_eq!(notes.as_array().unwrap().len(), 1, "{notes}");
    assert_eq!(notes[0]["code"], "likely-superseded");
    assert_eq!(
        notes[0]["message"],
        "version-2/01-name.js takes users.firstName, users.fullName, users.lastName, which it works on"
    );
    p.write(SECOND, short_name() + "export const supersedes = ['version-1/01-full-name'];");
    assert_eq!(p.ok("check --json").json()["notes"], json!([]));
}
