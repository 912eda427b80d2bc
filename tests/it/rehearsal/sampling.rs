//! What the sample is made to hold, and what is said where it falls short.

use super::{codes, rehearse};
use crate::rig::*;

#[test]
fn without_time_to_search_the_result_is_unknown_and_the_gaps_are_named() {
    let p = Project::new();
    p.db.insert("users", (0..300).map(|n| doc! { "_id": n, "name": format!("U{n}") }));
    p.db.insert("orders", (0..300).map(|n| doc! { "_id": n, "userId": 299 - n }));
    p.write("indexes/users.json", r#"[[{ "name": 1 }, { "unique": true }]]"#);
    p.write("g/a.js", "export const test = () => db.orders.countDocuments({ buyer: null });
        export const up = () => db.orders.find().forEach((order) =>
          db.orders.updateOne({ _id: order._id }, { $set: { buyer: db.users.findOne({ _id: order.userId })?.name } }));
        export const down = () => db.orders.updateMany({}, { $unset: { buyer: 1 } });");
    rehearse(&p, "--sample 10 --scan-time 0")
        .ok()
        .has("converges: unknown")
        .has("it asks for documents of users that the sample lacks: --scan-time ran out")
        .has("the unique index users.name_1: checked on the sample alone")
        .has("orders for g/a.js: rare documents may be missing")
        .lacks("does-not-converge");
}

#[test]
fn a_chain_of_references_and_a_computed_filter_are_followed() {
    let p = Project::new();
    let person = |n: i32| doc! { "_id": n, "boss": n / 3, "hired": mongodb::bson::DateTime::from_millis(i64::from(n == 777)) };
    p.db.insert("staff", (0..2000).map(person));
    p.write(
        "g/a.js",
        "export const test = () => db.staff.countDocuments({ bossHired: null });
        export const up = () => db.staff.find().forEach(({ _id, boss }) =>
          db.staff.updateOne({ _id }, { $set: { bossHired: db.staff.findOne({ _id: boss }).hired } }));
        export const down = () => db.staff.updateMany({}, { $unset: { bossHired: 1 } });",
    );
    p.write(
        "g/b.js",
        "const late = () => ({ hired: { $gt: new Date(Math.abs(0)) } });
        export const test = () => db.staff.countDocuments(late()), up = () => db.staff.deleteMany(late());
        export const down = () => {}, irreversible = true;",
    );
    let report = rehearse(&p, "--sample 5 --json").ok().json();
    let patches = &report["patches"];
    assert_eq!(
        (&patches[0]["converges"], &patches[1]["changes"][0]["inTarget"]),
        (&json!(true), &json!(1)),
        "{report:#}"
    );
}

#[test]
fn duplicates_that_an_earlier_script_removes_are_no_finding() {
    let p = Project::new();
    p.db.insert(
        "users",
        (0..500).map(|n| doc! { "_id": n, "tags": [{ "name": format!("t{n}") }], "code": n }),
    );
    p.db.insert("users", [doc! { "_id": 500, "tags": [{ "name": "x" }, { "name": "T250" }], "code": 7 }]);
    p.write("init/dedupe.js", "db.users.updateOne({ _id: 500 }, { $set: { code: 500 } });");
    p.write("indexes/users.json", r#"[[{ "code": 1 }, { "unique": true }]]"#);
    rehearse(&p, "--sample 5")
        .ok()
        .has("init/dedupe.js writes there first")
        .has("today the target has 1 repeated key");
    p.write(
        "indexes/users.json",
        r#"[[{ "tags.name": 1 }, { "unique": true, "collation": { "locale": "en", "strength": 2 } }]]"#,
    );
    rehearse(&p, "--sample 5").exits(3).has("[fails]").has("1 repeated key in all 501 documents");
}

#[test]
fn a_sibling_with_a_computed_name_is_copied_and_one_that_the_scratch_server_has_is_spared() {
    let (p, sibling) = (Project::new(), Project::new());
    p.db.insert("tenants", [doc! { "database": sibling.db.name() }]);
    sibling.db.insert("cache", [doc! { "_id": 1 }]);
    let patch = |name: &str| {
        format!("export const test = () => db.tenants.countDocuments({{ done: null }});
        export const up = () => {{ db.getSiblingDB({name}).cache.deleteMany({{}}); db.tenants.updateMany({{}}, {{ $set: {{ done: 1 }} }}); }};
        export const down = () => db.tenants.updateMany({{}}, {{ $unset: {{ done: 1 }} }});")
    };
    p.write("g/a.js", patch("db.tenants.findOne().database"));
    let report = rehearse(&p, "--json").exits(3).json();
    let findings = &report["patches"][0]["findings"];
    assert_eq!(codes(findings), ["not-reversible"]);
    assert_eq!(findings[0]["changes"][0]["collection"], format!("{}.cache", sibling.db.name()));
    let on_scratch = Mongod::shared_standalone().admin.sibling(sibling.db.name());
    assert_eq!((sibling.db.count("cache", doc! {}), on_scratch.collections()), (1, vec![]));

    on_scratch.insert("cache", [doc! { "_id": "theirs" }]);
    p.write("g/a.js", patch(&format!("'{}'", sibling.db.name())));
    rehearse(&p, "").exits(2).has("which the scratch server has already");
    assert_eq!(on_scratch.all("cache"), [doc! { "_id": "theirs" }]);
}

#[test]
fn a_new_collection_is_sized_by_its_source_and_may_be_left_empty() {
    let p = Project::new();
    p.db.insert("orders", (0..300).map(|n| doc! { "_id": n, "total": n }));
    p.write(
        "g/a.js",
        "export const test = () => (db.totals.findOne() ? 0 : 1), down = () => db.totals.deleteMany({});
        export const up = () => db.orders.aggregate([{ $project: { total: 1 } }, { $out: 'totals' }]).toArray();",
    );
    rehearse(&p, "--sample 10")
        .ok()
        .has("totals: 10 inserted; added the collection; about 300 in the target")
        .has("on orders, which has 300 documents")
        .has("reversible: yes");
}
