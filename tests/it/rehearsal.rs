//! `miri rehearse` on `fixtures/rehearsal`.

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
    p.db.command(doc! { "create": "series", "timeseries": { "timeField": "t" } });
    p.db.insert("series", [doc! { "t": mongodb::bson::DateTime::now() }]);
    p.copy_in(&repository("fixtures/rehearsal/migrations"));
    p
}

fn findings(report: &Value) -> Vec<String> {
    let each = report["patches"].as_array().unwrap().iter().map(|patch| {
        let codes: Vec<_> = patch["findings"]
            .as_array()
            .unwrap()
            .iter()
            .map(|finding| finding["code"].as_str().unwrap())
            .collect();
        format!(
            "{} {}",
            patch["name"].as_str().unwrap(),
            if patch["exercised"] == true { codes.join(" ") } else { "not exercised".into() }
        )
        .trim()
        .into()
    });
    each.collect()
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
        "5-scan.js collection-scan",
        "6-nothing-to-do.js not exercised",
        "7-irreversible.js",
        "8-forgets-an-index.js not-reversible",
    ];
    assert_eq!(findings(&report), expected);
    let patches = &report["patches"];
    let change = json!({ "collection": "users", "inserted": 0, "changed": 30, "deleted": 0, "fields": ["state"], "definitions": [],
        "example": { "before": "{ _id: 0, state: \"old\" }", "after": "{ _id: 0, state: \"sound\" }" } });
    assert_eq!(
        (&patches[0]["changes"], &patches[0]["before"], &patches[0]["after"]),
        (&json!([change]), &json!(30), &json!(0))
    );
    assert_eq!(patches[1]["findings"][0]["changes"][0]["fields"], json!(["name"]));
    assert_eq!(
        patches[4]["findings"][0]["details"],
        json!(["aggregate on users by points", "update on users by points"])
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
    p.write("indexes/users.json", r#"[{ "state": 1 }, [{ "team": 1 }, { "unique": true }]]"#);
    rehearse("").exits(3).has("The sync would stop here").has("is in 10 documents");
    assert_eq!(scratch.db.collections(), [""; 0]);
}

#[test]
fn a_stored_down_is_shown_and_no_examples_hides_values_in_errors() {
    let p = Project::new();
    p.db.insert("users", [doc! { "ssn": "Private" }]);
    p.db.insert("kept", [doc! {}]);
    let patch = |up: &str| {
        format!("export const test = () => 1, up = () => {up}, down = () => db.kept.deleteMany({{}});")
    };
    p.write("g/a.js", patch("{}"));
    p.ok("baseline");
    p.write("g/a.js", patch("db.users.updateMany({}, [{ $set: { ssn: { $toInt: '$ssn' } } }])"));
    p.run("rehearse --no-examples")
        .exits(3)
        .has("g/a.js  (the stored down();")
        .has("kept: 1 deleted")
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
