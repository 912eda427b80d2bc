//! A repair must settle, and must spare what later patches may have put there.

use super::*;

fn lower_case() -> [String; 2] {
    [
        updating("orders", "{ status: { $nin: ['NEW', 'PAID'] } }", "{ $set: { status: 'NEW' } }"),
        updating(
            "orders",
            "{ status: { $in: ['NEW', 'PAID'] } }",
            "[{ $set: { status: { $toLower: '$status' } } }]",
        ),
    ]
}

#[test]
fn a_repair_whose_count_comes_back_is_superseded_on_a_database_where_no_up_ever_ran() {
    let p = Project::new();
    let each_item =
        |item: &str| format!("[{{ $set: {{ items: {{ $map: {{ input: '$items', in: {item} }} }} }} }}]");
    let move_plan = "c.find(q).forEach((d) => { c.deleteOne({ _id: d._id }); c.insertOne({ _id: d._id, tier: d.plan }); })";
    chain(&p, "orders", &lower_case());
    chain(
        &p,
        "carts",
        &[
            updating(
                "carts",
                "{ items: { $elemMatch: { unit: { $exists: false } } } }",
                &each_item("{ $mergeObjects: [{ unit: 'pcs' }, '$$this'] }"),
            ),
            updating("carts", "{ 'items.unit': { $exists: true } }", &each_item("{ uom: '$$this.unit' }")),
        ],
    );
    chain(
        &p,
        "teams",
        &[default("teams", "plan", "'free'"), counting("teams", "{ plan: { $exists: true } }", move_plan)],
    );
    chain(&p, "users", &[default("users", "news", "false")]);
    p.ok("sync");
    p.write("users/2.js", rename("users", "news", "prefs.news"));
    let documents = [
        ("orders", doc! { "_id": 1, "status": "paid" }),
        ("carts", doc! { "_id": 1, "items": [{ "uom": "kg" }] }),
        ("teams", doc! { "_id": 1, "tier": "pro" }),
        ("users", doc! { "_id": 1, "prefs": { "news": true } }),
    ];
    documents.iter().for_each(|(name, document)| p.db.insert(name, [document.clone()]));
    let mut ran =
        p.ok("sync --degraded").has("would replace orders.status in _id 1").has("users.prefs.news in _id 1");
    for (name, document) in documents {
        ran = ran.has(&format!(
            "{name}/1.js is Superseded: its test() counts its documents again once {name}/2.js has run"
        ));
        assert_eq!(p.db.all(name), [document]);
    }
    p.ok("status --check");
}

#[test]
fn the_verdict_is_stored_with_the_code_of_both_patches() {
    let p = Project::new();
    chain(&p, "g", &lower_case());
    p.ok("baseline");
    p.db.insert("orders", [doc! { "_id": 1, "status": "paid" }]);
    let before = p.db.hash();
    p.run("status --check").exits(3).has("a repair will be tried on copies first");
    assert_eq!(p.json("sync --degraded --dry-run")["steps"][0]["triedFirst"], true);
    assert_eq!(p.db.hash(), before);

    p.ok("sync --degraded").has("warning: g/1.js is Superseded");
    p.write("g/2.js", format!("// A comment changes no code.\n{}", p.read("g/2.js")));
    assert_eq!(p.json("status --check")["patches"][0]["supersededBy"], "g/2.js");
    p.db.command(doc! { "profile": 2 });
    p.ok("sync --degraded").has("note: g/1.js is Superseded");
    p.ok("sync --all").lacks("applied   g/1.js");
    assert_eq!(p.db.count("system.profile", doc! { "ns": { "$regex": "_trial_" } }), 0);

    p.edit("g/1.js", "['NEW', 'PAID']", "['NEW', 'PAID', 'new', 'paid']");
    p.ok("patch accept");
    p.db.insert("orders", [doc! { "_id": 2 }]);
    p.ok("sync --degraded").lacks("Superseded");
    assert_eq!(p.db.all("orders"), [doc! { "_id": 1, "status": "paid" }, doc! { "_id": 2, "status": "new" }]);
}

#[test]
fn sound_chains_are_repaired_from_end_to_end() {
    let p = Project::new();
    let version = |from: &str, change: &str| updating("versions", &format!("{{ v: {from} }}"), change);
    let chains = [
        (
            "defaults",
            vec![default("defaults", "a", "1"), default("defaults", "b", "2")],
            doc! { "a": 1, "b": 2, "x": "5" },
        ),
        ("renames", vec![rename("renames", "x", "y"), rename("renames", "y", "z")], doc! { "z": "5" }),
        (
            "versions",
            vec![
                version("null", "{ $set: { v: 1 }, $rename: { x: 'y' } }"),
                version("1", "{ $set: { v: 2 }, $rename: { y: 'z' } }"),
            ],
            doc! { "v": 2, "z": "5" },
        ),
        (
            "types",
            vec![
                updating("types", "{ x: { $type: 'string' } }", "[{ $set: { x: { $toInt: '$x' } } }]"),
                updating("types", "{ x: { $lt: 10 } }", "{ $mul: { x: 10 } }"),
            ],
            doc! { "x": 50 },
        ),
        (
            "enums",
            vec![
                updating("enums", "{ x: '5' }", "{ $set: { x: 'five' } }"),
                updating("enums", "{ x: 'five' }", "{ $set: { x: 'V' } }"),
            ],
            doc! { "x": "V" },
        ),
    ];
    chains.iter().for_each(|(name, patches, _)| chain(&p, name, patches));
    p.ok("sync");
    chains.iter().for_each(|(name, ..)| p.db.insert(name, [doc! { "_id": 1, "x": "5" }]));
    p.ok("sync --degraded").lacks("warning").lacks("Superseded");
    for (name, _, mut expected) in chains {
        expected.insert("_id", 1);
        assert_eq!(p.db.all(name), [expected]);
    }
}

#[test]
fn before_a_pending_rename_old_documents_get_their_last_repair() {
    let p = Project::new();
    p.write("g/1.js", default("users", "news", "false"));
    p.ok("sync");
    p.write("g/2.js", rename("users", "news", "prefs.news"));
    p.db.insert("users", crowd(doc! {}));
    p.db.insert("users", [doc! { "_id": 9000, "prefs": { "news": true } }]);
    p.ok("sync --degraded --to g/1").has("g/1.js is Superseded").has("_id 9000");
    p.db.delete("users", doc! { "_id": 9000 });
    p.ok("sync --degraded").lacks("Superseded");
    assert_eq!(p.db.count("users", doc! { "prefs.news": false }), 1500);
}

#[test]
fn a_repair_that_settles_is_held_where_a_later_patch_may_have_put_the_value() {
    let p = Project::new();
    let unset = |name: &str| updating(name, "{ phone: { $exists: true } }", "{ $unset: { phone: 1 } }");
    let computed = "{ $rename: { mobile: decodeURIComponent('phone') } }";
    let driver = "module.exports = { up: (db) => db.collection('c').updateMany({}, [{ $replaceWith: { $mergeObjects: ['$$ROOT', { phone: '$mobile' }] } }]) };";
    chain(&p, "a", &[unset("a"), updating("a", "{ mobile: { $exists: true } }", computed)]);
    chain(
        &p,
        "b",
        &[
            unset("b"),
            updating("b", "{ mobile: { $exists: true } }", computed) + "export const retired = true;",
        ],
    );
    chain(&p, "c", &[unset("c")]);
    p.ok("sync");
    p.write("1-driver.js", driver);
    p.ok("sync");
    ["a", "b", "c"].iter().for_each(|name| p.db.insert(name, [doc! { "_id": 1, "phone": "555" }]));
    p.ok("sync --degraded")
        .has("a/1.js is held: it would remove a.phone in _id 1, which may be the work of a/2.js")
        .has("b/1.js is held")
        .has("c/1.js is held");
    ["a", "b", "c"].iter().for_each(|name| assert_eq!(p.db.count(name, doc! { "phone": "555" }), 1));

    p.write("a/2.js", p.read("a/2.js") + "export const supersedes = [];");
    p.run("patch apply b 1").exits(2).has("--force");
    p.ok("patch apply b 1 --force");
    p.ok("sync --degraded");
    ["a", "b"].iter().for_each(|name| assert_eq!(p.db.all(name), [doc! { "_id": 1 }]));
}

#[test]
fn a_purge_is_held_where_a_later_patch_may_have_taken_the_field_that_it_misses() {
    let p = Project::new();
    let computed = "{ $rename: { [decodeURIComponent('email')]: 'mail' } }";
    chain(
        &p,
        "g",
        &[
            counting("users", "{ email: { $exists: false } }", "c.deleteMany(q)"),
            updating("users", "{ email: /@/ }", computed),
        ],
    );
    p.ok("sync");
    p.db.insert("users", [doc! { "_id": 1, "mail": "a@b" }]);
    p.ok("sync --degraded").has("g/1.js is held: it would delete _id 1 from users for want of `email`");
    assert_eq!(p.db.count("users", doc! {}), 1);
}

#[test]
fn a_rehearsal_has_a_finding_for_each_held_repair() {
    let p = Project::new();
    chain(&p, "a", &lower_case());
    chain(&p, "b", &[counting("users", "{ credits: null }", "c.updateMany({}, { $set: { credits: 0 } })")]);
    p.ok("sync");
    p.db.insert("orders", [doc! { "_id": "secret", "status": "paid" }]);
    p.db.insert("users", [doc! { "_id": 1, "credits": 500 }, doc! { "_id": 2 }]);
    let (before, scratch) = (p.db.hash(), Project::on(Mongod::shared_standalone()));
    let ran = p
        .run(&format!("rehearse --degraded --no-examples --json --scratch-db {}", scratch.uri()))
        .exits(3)
        .lacks("secret");
    let codes: Vec<Value> =
        ran.json()["overall"]["findings"].as_array().unwrap().iter().map(|one| one["code"].clone()).collect();
    assert_eq!((codes, p.db.hash()), (vec![json!("does-not-settle"), json!("overwrites")], before));
}
