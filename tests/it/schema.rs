//! Declared collection options, validators and views.

use crate::rig::*;

const VALIDATOR: &str = r#"{ "validator": { "$jsonSchema": { "required": ["name"] } } }"#;

fn statuses(p: &Project) -> String {
    let rows = p.json("schema status")["schemas"].as_array().unwrap().clone();
    rows.iter().map(|row| row["status"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

#[test]
fn collections_come_before_indexes_and_validators_after_patches() {
    let p = Project::new();
    p.write(
        "_schema/users.json",
        r#"{ "collation": { "locale": "fr" }, "validator": { "name": { "$exists": true } } }"#,
    );
    p.write("_schema/named.json", r#"{ "viewOn": "users", "pipeline": [{ "$project": { "name": 1 } }] }"#);
    p.write("indexes/users.json", r#"[{ "name": 1 }]"#);
    let patch = |up: &str| format!("export const test = () => 1, down = () => {{}}, up = () => {up};");
    p.write("g/1.js", patch("db.users.insertOne({ _id: 1 })"));
    p.write("g/2.js", patch("db.users.updateMany({}, { $set: { name: 'x' } })"));
    p.ok("sync --steps 1");
    assert_eq!(
        (statuses(&p), p.db.options("users").contains_key("validator")),
        ("New Changed".into(), false)
    );
    p.ok("sync");
    assert!(
        p.db.indexes("users")[0].contains_key("collation") && p.db.options("users").contains_key("validator")
    );
    assert_eq!((statuses(&p), p.db.all("named")), ("Ok Ok".into(), vec![doc! { "_id": 1, "name": "x" }]));
}

#[test]
fn a_validator_that_rejects_documents_is_counted_and_held_back() {
    let p = Project::new();
    p.db.insert("users", [doc! { "_id": 1 }, doc! { "_id": 2 }, doc! { "name": "x" }]);
    p.write("_schema/users.json", VALIDATOR);
    assert_eq!(p.json("schema status users")["schemas"][0]["rejected"], 2);
    p.run("status --check").exits(3).has("would reject 2 documents");
    p.run("schema sync").exits(1).has("rejects 2 documents").has("moderate");
    assert_eq!(p.db.options("users"), doc! {});
    p.edit("_schema/users.json", "{ \"validator", "{ \"validationLevel\": \"moderate\", \"validator");
    p.ok("schema sync").has("warning: the validator of users rejects 2");
    assert_eq!(p.db.options("users").get_str("validationLevel"), Ok("moderate"));
    p.write("_schema/users.json", "{}");
    p.ok("schema sync");
    assert_eq!((statuses(&p), p.db.options("users").contains_key("validator")), ("Ok".into(), false));
}

#[test]
fn options_change_in_place_and_round_trip_through_pull() {
    let p = Project::new();
    let files = [
        ("capped", r#"{ "capped": true, "size": 10000, "max": 5 }"#, "10000", "20000"),
        (
            "clustered",
            r#"{ "clusteredIndex": { "key": { "_id": 1 }, "unique": true }, "expireAfterSeconds": 60 }"#,
            "60",
            "90",
        ),
        (
            "series",
            r#"{ "timeseries": { "timeField": "t", "metaField": "m" }, "expireAfterSeconds": 60 }"#,
            "\"m\"",
            "\"m\", \"granularity\": \"hours\"",
        ),
        (
            "users",
            r#"{ "validator": { "n": { "$gt": { "$numberLong": "1" } } }, "validationAction": "warn" }"#,
            "warn",
            "error",
        ),
        (
            "view",
            r#"{ "viewOn": "users", "pipeline": [{ "$sort": { "b": 1, "a": 1 } }] }"#,
            "\"b\": 1, \"a\": 1",
            "\"a\": 1, \"b\": 1",
        ),
    ];
    // Time series came with 5.0; clustered collections and resizing a capped one, with 6.0.
    let files = &files[[3, 2, 0][(Mongod::major_version().min(6) - 4) as usize]..];
    let all = |status| vec![status; files.len()].join(" ");
    files.iter().for_each(|(name, text, ..)| p.write(&format!("_schema/{name}.json"), text));
    p.ok("schema sync");
    assert_eq!(statuses(&p), all("Ok"));
    p.db.insert("capped", [doc! {}]);
    files.iter().for_each(|(name, _, from, to)| p.edit(&format!("_schema/{name}.json"), from, to));
    assert_eq!(statuses(&p), all("Changed"));
    p.ok("schema sync");
    assert_eq!((statuses(&p), p.db.count("capped", doc! {})), (all("Ok"), 1));

    p.remove("_schema");
    p.ok("schema pull");
    assert_eq!(statuses(&p), all("Ok"));
    let copy = Project::new();
    copy.copy_in(&p.path(""));
    copy.ok("sync");
    for (name, ..) in files {
        let (mut wanted, mut got) = (p.db.options(name), copy.db.options(name));
        // `collMod` writes the defaults down, where `create` leaves them out.
        [&mut wanted, &mut got].into_iter().for_each(|options| {
            drop((options.remove("validationLevel"), options.remove("validationAction")))
        });
        assert_eq!(got, wanted);
    }
}

#[test]
fn what_cannot_change_in_place_is_an_error_and_nothing_is_dropped() {
    let p = Project::new();
    p.db.insert("users", [doc! { "_id": 1 }]);
    for (text, message) in [
        (r#"{ "capped": true, "size": 4096 }"#, "`capped` of users cannot change in place"),
        (r#"{ "collation": { "locale": "fr" } }"#, "`collation` of users cannot change in place"),
        (r#"{ "viewOn": "other" }"#, "users exists as a collection"),
        (r#"{ "validater": {} }"#, "did you mean `validator`?"),
        (r#"{ "$jsonSchema": {} }"#, "does not belong here"),
    ] {
        p.write("_schema/users.json", text);
        p.run("sync").exits(2).has("_schema/users.json").has(message);
    }
    assert_eq!((p.db.all("users"), p.db.options("users")), (vec![doc! { "_id": 1 }], doc! {}));
}
