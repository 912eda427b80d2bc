//! What is found in each patch, on `fixtures/rehearsal`.

use super::{codes, rehearse};
use crate::rig::{project::repository, *};

fn shop() -> Project {
    let p = Project::new();
    let users = (0..30).map(
        |n| doc! { "_id": n, "name": format!("Private{n}"), "team": n % 3, "points": 1, "state": "old" },
    );
    p.db.insert("users", users);
    p.db.command(
        doc! { "createIndexes": "users", "indexes": [{ "key": { "state": 1 }, "name": "state_1" }] },
    );
    p.db.command(doc! { "create": "strict", "validator": { "a": 1 } });
    p.db.command(doc! { "insert": "strict", "documents": [{ "a": 2 }], "bypassDocumentValidation": true });
    p.db.command(doc! { "create": "names", "viewOn": "users", "pipeline": [] });
    // MongoDB 4.4 has no time series, and makes a plain collection on the insert.
    let _ = p.db.attempt(doc! { "create": "series", "timeseries": { "timeField": "t" } });
    p.db.insert("series", [doc! { "t": mongodb::bson::DateTime::now() }]);
    p.copy_in(&repository("fixtures/rehearsal/migrations"));
    p
}

#[test]
fn it_catches_each_flaw_passes_a_sound_patch_and_only_reads_the_target() {
    let p = shop();
    let before = p.db.hash();
    let report = p.run("rehearse --json").exits(3).json();
    let expected = [
        "1-sound.js",
        "2-lossy-down.js not-reversible",
        "3-not-repeatable.js not-repeatable",
        "4-never-done.js does-not-converge",
        "5-scan.js",
        "6-nothing-to-do.js not exercised",
        "7-irreversible.js",
        "8-forgets-an-index.js not-reversible",
    ];
    let patches = &report["patches"];
    let found = patches.as_array().unwrap().iter().map(|patch| {
        let idle = if patch["exercised"] == true { "" } else { "not exercised" };
        format!("{} {}{idle}", patch["name"].as_str().unwrap(), codes(&patch["findings"]).join(" "))
            .trim()
            .to_owned()
    });
    assert_eq!(found.collect::<Vec<_>>(), expected);
    let change = json!({ "collection": "users", "inserted": 0, "changed": 30, "deleted": 0, "fields": ["state"], "definitions": [], "inTarget": 30,
        "example": { "before": "{ _id: 0, state: \"old\" }", "after": "{ _id: 0, state: \"sound\" }" } });
    assert_eq!(
        (&patches[0]["changes"], &patches[0]["before"], &patches[0]["after"]),
        (&json!([change]), &json!(30), &json!(0))
    );
    assert_eq!(patches[1]["findings"][0]["changes"][0]["fields"], json!(["name"]));
    assert_eq!(
        patches[4]["notes"][0]["details"],
        json!(
            ["aggregate", "update"]
                .map(|verb| format!("{verb} by points on users, which has 30 documents in the target"))
        )
    );
    // The third patch adds 10 once. Had its probing stayed, the fifth would find no 11s.
    assert_eq!((&patches[4]["before"], &patches[6]["changes"][0]["deleted"]), (&json!(30), &json!(30)));
    assert_eq!((p.db.hash(), p.temporary_files()), (before, vec![]));
}

#[test]
fn a_given_scratch_database_must_be_elsewhere_and_empty_and_is_emptied() {
    let (p, scratch) = (shop(), Project::on(Mongod::shared_standalone()));
    p.run(&format!("rehearse --scratch-db mongodb://localhost:{}/other", p.port))
        .exits(2)
        .has("the target's own deployment");
    scratch.db.insert("mine", [doc! {}]);
    let rehearse = |words: &str| p.run(&format!("rehearse --scratch-db {} {words}", scratch.uri()));
    rehearse("").exits(2).has("is not empty");
    assert_eq!(scratch.db.count("mine", doc! {}), 1);
    scratch.db.command(doc! { "drop": "mine" });

    rehearse("--steps 1 --sample 7")
        .ok()
        .has("test() 7 → 0")
        .has("converges: yes, repeatable: yes, reversible: yes")
        .lacks("applied");
    // The target's records decide what is pending.
    p.ok("patch apply g 1-sound");
    rehearse("--steps 1 --sample 0 --no-examples")
        .exits(3)
        .has("test() 30 → 0")
        .has("fields name")
        .lacks("Private")
        .lacks("1-sound");
    // The index is built after the patches, and this one would delete the duplicates.
    p.remove("g/7-irreversible.js");
    p.write("indexes/users.json", r#"[{ "state": 1 }, [{ "team": 1 }, { "unique": true }]]"#);
    rehearse("").exits(3).has("The sync would stop here").has("is in 10 documents");
    assert_eq!(scratch.db.collections(), [""; 0]);
}

#[test]
fn a_stored_down_is_shown_and_no_examples_hides_values_in_errors() {
    let p = Project::new();
    p.db.insert("users", [doc! { "ssn": "Private" }, doc! { "ssn": "Private too", "trial": true }]);
    let patch = |value: &str| {
        format!(
            "export const test = () => db.users.countDocuments({{ n: null }});
            export const up = () => db.users.updateMany({{}}, [{{ $set: {{ n: {value} }} }}]);
            export const down = () => db.users.updateMany({{}}, {{ $unset: {{ n: 1, trial: 1 }} }});"
        )
    };
    p.write("g/a.js", patch("1"));
    p.ok("sync");
    p.write("g/a.js", patch("{ $toInt: '$ssn' }"));
    rehearse(&p, "--no-examples")
        .exits(3)
        .has("g/a.js  (the stored down();")
        .has("users: 2 changed; fields n, trial")
        .has("users.trial in 1 sampled document")
        .has("code: 241")
        .lacks("Private");
}

#[test]
fn a_scripts_own_connection_reaches_the_copy_and_broken_text_is_compared() {
    let p = Project::new();
    let mut bytes = mongodb::bson::to_vec(&doc! { "_id": 1, "name": "caf?" }).unwrap();
    *bytes.iter_mut().rfind(|byte| **byte == b'?').unwrap() = 0xE9;
    let latin1 = mongodb::bson::RawDocumentBuf::from_bytes(bytes).unwrap();
    database::block_on(async {
        p.db.0.collection::<mongodb::bson::RawDocumentBuf>("users").insert_one(latin1).await
    })
    .unwrap();
    p.configure(json!({ "db": "${SHOP_URL}" }));
    p.write(
        "g/a.js",
        "const users = connect(process.env.SHOP_URL).users;
         export const test = () => db.users.countDocuments({ _id: 1, n: null });
         export const up = () => users.updateOne({ _id: 1 }, { $set: { n: 1 } });
         export const down = () => users.updateOne({ _id: 1 }, { $unset: { n: 1 } });",
    );
    let before = p.db.hash();
    Ran::of(p.command("rehearse").env("SHOP_URL", p.uri())).ok().has("users: 1 changed; fields n");
    assert_eq!(p.db.hash(), before);
}

#[test]
fn flags_and_a_patchs_own_word_decide_what_fails() {
    let p = Project::new();
    p.db.insert("users", [doc! { "points": 1 }]);
    p.write(
        "g/a.js",
        "export const test = () => db.users.countDocuments({ points: 1 }), down = () => {};
        export const up = () => db.users.updateMany({}, { $inc: { points: 1 } });
        export const accepts = ['not-repeatable'];",
    );
    let report =
        rehearse(&p, "--json --allow not-reversible --deny collection-scan,not-repeatable").exits(3).json();
    let patch = &report["patches"][0];
    assert_eq!(
        (codes(&patch["findings"]), codes(&patch["notes"])),
        (vec!["collection-scan"], vec!["not-repeatable", "not-reversible"])
    );
    assert_eq!((&patch["notes"][0]["severity"], &report["findings"]), (&json!("accepted"), &json!(1)));

    p.run("rehearse --deny not-reversable").exits(2).has("--deny").has("did you mean `not-reversible`?");
    p.run("rehearse --deny fails --allow fails").exits(2).has("both --deny and --allow");
    p.run("rehearse --format markdown --json").exits(2).has("pass one of them");
    p.edit("g/a.js", "not-repeatable", "not_repeatable");
    p.run("rehearse").exits(2).has("a.js:3").has("did you mean `not-repeatable`?");
    p.edit("g/a.js", "['not_repeatable']", "[code]");
    p.run("rehearse").exits(2).has("a.js:3").has("not a list of plain strings");
}

#[test]
fn a_repair_is_not_held_to_what_down_does_to_the_rest() {
    let p = Project::new();
    p.db.insert("users", [doc! { "firstName": "Ann", "lastName": "Berg" }]);
    p.write(
        "g/a.js",
        std::fs::read(repository("fixtures/demo/migrations/version-1/01-full-name.js")).unwrap(),
    );
    p.ok("sync");
    p.db.insert("users", [doc! { "firstName": "Bo", "lastName": "Diaz" }]);
    rehearse(&p, "--degraded").ok().has("test() 1 → 0").has("converges: yes, repeatable: yes\n");
}

#[test]
fn the_report_for_a_pull_request_keeps_values_as_text() {
    let p = Project::new();
    p.db.insert("users", (0..400).map(|n| doc! { "_id": n, "a|b": "``` @Private <img src=x>\n# x" }));
    p.write("indexes/users.json", r#"[{ "bio": 1 }]"#);
    p.write(
        "g/a.js",
        "export const test = () => db.users.countDocuments({ bio: null });
        export const up = () => db.users.updateMany({}, { $rename: { 'a|b': 'bio' } });
        export const down = () => db.users.updateMany({}, { $rename: { bio: 'a|b' } });",
    );
    p.write(
        "g/b.js",
        "export const test = () => db.users.countDocuments({ bio: { $ne: null } }), down = () => {};
        export const up = () => db.users.updateMany({}, { $unset: { bio: 1 } }), irreversible = true;",
    );
    p.write("stray.js", "");
    let report = rehearse(&p, "--format markdown --sample 10").ok().stdout;
    assert!(report.split("### Warnings").nth(1).is_some_and(|rest| rest.contains("stray.js")), "{report}");
    assert!(
        report.starts_with("## Rehearsal of 2 scripts: 0 findings") && !report.contains("127.0.0.1"),
        "{report}"
    );
    let row = |step: &str| {
        let mut cells: Vec<&str> =
            report.lines().find(|line| line.starts_with(step)).unwrap().split(" | ").collect();
        assert!(cells.remove(3).ends_with(" s"), "{report}");
        cells[1..4].join(" | ")
    };
    assert_eq!(row("| `g/a.js`"), r"about 400 in `users` | `a\|b, bio` | by `down()`");
    assert_eq!(row("| `g/b.js`"), "about 400 in `users` | `bio` | no, as declared");
    assert!(report.contains("| create `index users.bio_1` | 400 in `users` |"), "{report}");
    let (outside, inside): (Vec<_>, Vec<_>) =
        report.split("\n````").enumerate().partition(|(n, _)| n % 2 == 0);
    assert!(outside.iter().all(|(_, text)| !text.contains("Private")), "{report}");
    assert!(
        inside
            .iter()
            .any(|(_, text)| text
                .contains("g/b.js: users.bio in 10 sampled documents, such as \"``` @Private")),
        "{report}"
    );
    rehearse(&p, "--format markdown --sample 10 --no-examples").ok().has("users.bio in 10").lacks("Private");
}

#[test]
fn a_file_that_outlives_its_collection_is_named_by_check_and_after_the_deploy() {
    let p = Project::new();
    p.db.insert("coupons", [doc! { "code": 1 }]);
    p.copy_in(&repository("fixtures/gate/faulty/recreates-collection/rename-coupons/pending"));
    let says = "it takes coupons away, and indexes/coupons.json will create it again, empty";
    p.run("check").exits(3).has("01-rename-coupons.js:1:1: [recreates-collection]").has(says);
    p.ok("sync");
    rehearse(&p, "").exits(3).has(says);
    p.edit("v2/01-rename-coupons.js", "export", "export const accepts = ['recreates-collections'];\nexport");
    p.run("check").exits(2).has("did you mean `recreates-collection`?");
    p.edit("v2/01-rename-coupons.js", "collections'", "collection'");
    p.ok("check");
    assert_eq!(p.statuses(), "01-rename-coupons Ok");
}
