//! `miri test`. Each project names a database that nothing listens at, since the command must not connect to it.

use crate::rig::{project::patch_on_users as patch, *};

fn project() -> Project {
    let p = Project::new();
    p.configure(json!({ "db": "${UNSET_URI}" }));
    p
}

fn filling(field: &str, value: &str) -> String {
    patch(
        &format!("{{ {field}: {{ $exists: false }} }}"),
        &format!("db.users.updateMany(pending, [{{ $set: {{ {field}: {value} }} }}])"),
        &format!("db.users.updateMany({{}}, {{ $unset: {{ {field}: 1 }} }})"),
    )
}

fn example(before: Value, after: Value) -> Value {
    json!({ "name": "it works", "before": { "users": [before] }, "after": { "users": [after] } })
}

fn add(p: &Project, name: &str, text: String, examples: Value) {
    p.write(&format!("g/{name}.js"), text);
    p.write(&format!("_tests/g/{name}.json"), format!("{examples:#}"));
}

/// For each example, the codes of its failures.
fn failures(report: &Value) -> Vec<String> {
    let each = report["cases"].as_array().unwrap().iter().map(|case| {
        let failing = case["problems"].as_array().unwrap().iter().filter(|problem| problem["fails"] == true);
        failing.map(|problem| problem["code"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    });
    each.collect()
}

#[test]
fn each_check_finds_its_fault_and_a_patch_can_accept_one() {
    let p = project();
    // Each has a collection of its own, so that the history has nothing to add.
    let mut number = 0;
    let mut own = |text: String, example: Value| {
        number += 1;
        let [text, examples] =
            [text, json!([example]).to_string()].map(|text| text.replace("users", &format!("c{number}")));
        p.write(&format!("g/{number}.js"), text);
        p.write(&format!("_tests/g/{number}.json"), examples);
    };
    let sets_n = || example(json!({ "_id": 1 }), json!({ "_id": 1, "n": 1 }));
    let unset = "db.users.updateMany({}, { $unset: { n: 1 } })";
    let counting = || patch("{ n: null }", "db.users.updateMany({}, { $inc: { n: 1 } })", unset);
    own(filling("n", "1"), sets_n());
    own(filling("n", "{ $toLong: 1 }"), sets_n());
    own(filling("n", "1").replace("countDocuments(pending)", "countDocuments({ other: 1 })"), sets_n());
    own(filling("n", "1").replace("countDocuments(pending)", "countDocuments()"), sets_n());
    own(counting(), sets_n());
    own(counting() + "export const accepts = ['not-repeatable'];", sets_n());
    own(filling("n", "1").replace("$unset", "$set"), sets_n());
    own(filling("n", "1").replace("$unset", "$set") + "export const irreversible = true;", sets_n());
    own(filling("n", "1").replace("updateMany(pending", "nothing(pending"), sets_n());
    own(
        filling("n", "1").replace(
            "up = () => {",
            "up = () => { db.users_log.updateOne({ _id: 1 }, { $set: { a: 1 } }, { upsert: true });",
        ) + "export const irreversible = true;",
        sets_n(),
    );
    let ran = p.run("test --json").exits(3);
    let expected = [
        "",
        "differs",
        "not-counted",
        "does-not-converge",
        "not-repeatable",
        "",
        "not-reversible",
        "",
        "fails",
        "differs",
    ];
    assert_eq!(failures(&ran.json()), expected);
    assert_eq!(
        ran.json()["cases"][1]["problems"][0]["details"],
        json!(["c2, _id 1:", r#"  n: expected 1, got { "$numberLong": "1" } (long, not int)"#])
    );
    let xml = p.run("test g/1 migrations/g/2.js --format junit").exits(3).stdout;
    assert!(
        xml.starts_with("<?xml")
            && xml.contains(r#"<testsuites name="miri" tests="2" failures="1">"#)
            && xml.contains("&quot;$numberLong")
    );
    assert_eq!(p.temporary_files().len(), 0);
}

#[test]
fn a_case_has_its_variables_its_failure_and_the_declared_indexes() {
    let p = project();
    p.write("indexes/users.json", r#"[[{ "code": 1 }, { "unique": true }]]"#);
    p.write("_hooks/before/a.js", "throw new Error('a hook ran')");
    let with_env = |value: &str| {
        let mut case =
            example(json!({ "_id": 1 }), json!({ "_id": 1, "code": value, "at": { "$any": "date" } }));
        case["env"] = json!({ "CODE": value });
        case
    };
    let up = "db.users.updateMany(pending, { $set: { code: __env.CODE ?? 'none', at: new Date() } })";
    let clashing =
        json!({ "before": { "users": [{ "_id": 1 }, { "_id": 2, "code": "none" }] }, "fails": "E11000" });
    let not_failing = json!({ "before": { "users": [{ "_id": 1 }] }, "fails": "E11000" });
    let by_file_name = json!({ "before": clashing["before"], "fails": "g/1.js" });
    let text = patch("{ code: null }", up, "db.users.updateMany({}, { $unset: { code: 1, at: 1 } })");
    add(&p, "1", text, json!([with_env("first"), with_env("second"), clashing, not_failing, by_file_name]));
    let driver = "exports.up = (db) => db.collection('notes').updateMany({}, { $set: { by: process.env.MIRI_BY ?? 'none' } });
                  exports.down = (db) => db.collection('notes').updateMany({}, { $unset: { by: 1 } });";
    p.write("0.js", driver);
    p.write(
        "_tests/0.json",
        r#"[{ "env": { "BY": "me" }, "before": { "notes": [{}] }, "after": { "notes": [{ "by": "me" }] } }]"#,
    );
    assert_eq!(failures(&p.run("test --json").exits(3).json()), ["", "", "", "", "differs", "differs"]);
}

#[test]
fn the_history_names_what_would_be_superseded_and_fails_where_a_sync_would_do_harm() {
    let p = project();
    let (old, both) = (json!({ "_id": 1, "phone": "5" }), json!({ "_id": 1, "phone": "5", "sms": "5" }));
    add(&p, "1", filling("sms", "{ $ifNull: ['$phone', 'none'] }"), json!([example(old, both)]));
    let rename = |from, to| format!("db.users.updateMany({{}}, {{ $rename: {{ {from}: '{to}' }} }})");
    let renaming = patch("{ sms: { $exists: true } }", &rename("sms", "text"), &rename("text", "sms"));
    add(
        &p,
        "2",
        renaming.clone(),
        json!([example(json!({ "_id": 1, "sms": "6" }), json!({ "_id": 1, "text": "6" }))]),
    );
    p.ok("test")
        .has("2 passed")
        .has("note [would-not-repair] g/1.js would be Superseded\n    g/2.js has taken users.sms");
    p.run("test g/2 --deny would-not-repair").exits(3);
    p.write("g/2.js", renaming + "export const supersedes = [];");
    p.edit("g/1.js", "{ $ifNull: ['$phone', 'none'] }", "'$phone'");
    p.run("test g/1")
        .exits(3)
        .has("[changed-by-sync] on a fresh database, `sync --degraded` runs g/1.js again")
        .has(r#"users.sms: nothing becomes "5""#);
}

#[test]
fn an_example_may_leave_out_other_fields_and_a_later_patch_that_fails_on_one_is_named() {
    let p = project();
    add(
        &p,
        "1",
        filling("plan", "'free'"),
        json!([example(json!({ "_id": 1, "n": "x" }), json!({ "_id": 1, "n": "x", "plan": "free" }))]),
    );
    add(&p, "2", filling("size", "1"), json!([example(json!({ "_id": 1 }), json!({ "_id": 1, "size": 1 }))]));
    p.write(
        "g/3.js",
        patch(
            "{ n: { $type: 'string' } }",
            "db.users.updateMany(pending, [{ $set: { n: { $toInt: '$n' } } }])",
            "",
        ),
    );
    let report = p.json("test");
    let notes = [0, 1].map(|case| report["cases"][case]["problems"][0]["code"].as_str().unwrap().to_owned());
    assert_eq!(notes, ["unchecked", "incomplete-example"]);
}

#[test]
fn create_starts_the_examples_update_fills_them_in_and_check_reads_them() {
    let p = project();
    let paths = p.json("create stamp")["paths"].clone();
    let [script, examples] = [0, 1].map(|position| p.root.join(paths[position].as_str().unwrap()));
    p.ok("test").has("There are no examples");
    std::fs::write(&script, filling("at", "'$$NOW'")).unwrap();
    std::fs::write(&examples, "// Kept.\n[{ \"before\": { \"users\": [{ \"_id\": 1 }] } }]").unwrap();
    p.ok("test --update").has("updated");
    let updated = std::fs::read_to_string(&examples).unwrap();
    assert!(
        updated.starts_with("// Kept.") && updated.contains(r#"{ "_id": 1, "at": { "$any": "date" } }"#),
        "{updated}"
    );
    p.ok("create --rename users.address.zip=post.code");
    p.ok("test").has("3 passed");

    p.configure(json!({ "mongod": "/absent" }));
    p.run("test").exits(2).has("mongodb.com/try/download/community");
    p.run("test nothing").exits(2).has("there is no patch nothing");
    std::fs::write(&examples, "[\n{ \"before\": [] }]").unwrap();
    ["check", "test"]
        .into_iter()
        .for_each(|command| drop(p.run(command).exits(2).has("-stamp.json:2:13: this must be an object")));
    std::fs::remove_file(script).unwrap();
    p.run("check").exits(3).has("[orphan-examples]");
}
