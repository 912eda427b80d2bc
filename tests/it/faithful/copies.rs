//! A squash and a rehearsal work on exact copies, and know the target's shard keys.

use super::*;

fn on_a_scratch_server(p: &Project, words: &str) -> Ran {
    p.run(&format!("{words} --scratch-db {}", Project::on(Mongod::shared_standalone()).uri()))
}

#[test]
fn a_squash_keeps_a_sub_document_that_looks_like_extended_json() {
    let p = Project::new();
    let seed = "db.seeds.insertOne({ _id: 1, text: { $numberLong: '5' }, number: Long(5), more: [{ $date: 'soon' }] })";
    p.write("g/a.js", patch(seed).replace("() => 1", "() => 1 - db.seeds.countDocuments()"));
    p.write("g/b.js", marker("b"));

    p.ok("sync");
    on_a_scratch_server(&p, "squash --to g --yes").ok();
    let fresh = Project::new();
    p.ok(&format!("sync --db {}", fresh.uri()));
    assert_eq!(contents(&fresh.db)["seeds"], contents(&p.db)["seeds"]);
}

#[test]
fn a_rehearsal_copies_each_measurement_that_shares_an_id() {
    let p = Project::new();
    let made = p.db.attempt(doc! { "create": "readings", "timeseries": { "timeField": "at" } });
    assert_eq!(made.is_ok(), Mongod::major_version() >= 5);
    let id = |n: i32| if made.is_ok() { 1 } else { n };
    p.db.insert(
        "readings",
        (0..3).map(|n| doc! { "_id": id(n), "at": mongodb::bson::DateTime::now(), "n": n }),
    );
    p.write("init/count.js", "db.totals.insertOne({ n: db.readings.countDocuments() })");
    let report = on_a_scratch_server(&p, "rehearse --json").json();
    let changed: Vec<_> = report["patches"][0]["changes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|change| &change["collection"])
        .collect();
    assert_eq!((&report["copiedDocuments"], changed), (&json!(3), vec![&json!("totals")]), "{report}");
}

#[test]
fn a_rehearsal_reports_what_the_shard_key_would_refuse() {
    let p = Project::on(Mongod::shared_router());
    p.db.shard("users", doc! { "region": 1 });
    p.db.insert("users", [doc! { "_id": 1, "region": "EU", "email": "a" }]);
    let lower = "{ $set: { region: 'eu' } }";
    let findings = || on_a_scratch_server(&p, "rehearse").text().matches("shard-key").count();
    p.write("g/a.js", patch(&format!("db.users.updateOne({{ _id: 1, region: 'EU' }}, {lower})")));
    p.write("indexes/users.json", r#"[[{ "region": 1, "email": 1 }, { "unique": true }]]"#);
    assert_eq!(findings(), 0);
    p.write("g/a.js", patch(&format!("db.users.updateMany({{ region: 'EU' }}, {lower})")));
    p.write("indexes/users.json", r#"[[{ "email": 1 }, { "unique": true }]]"#);
    on_a_scratch_server(&p, "rehearse")
        .exits(3)
        .has("it changes users.region, which is in the target's shard key")
        .has("the unique index users.email_1 does not begin with the target's shard key");
    p.run("sync").exits(1);
}
