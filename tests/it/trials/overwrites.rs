//! A repair replaces only what its `test()` objects to.

use super::*;

const NO_CREDITS: &str = "{ credits: { $exists: false } }";

/// Each case has a collection of its own, named by its position.
fn applied_to_empty_collections(cases: &[(&str, &str)]) -> Project {
    let p = Project::new();
    for (number, (q, up)) in cases.iter().enumerate() {
        p.write(
            &format!("g/{number}.js"),
            counting(&format!("c{number}"), q, &up.replace("NAME", &format!("c{number}"))),
        );
    }
    p.ok("sync");
    p
}

#[test]
fn a_repair_that_changes_one_uncounted_value_among_many_documents_is_held() {
    let ups = [
        "c.updateMany({}, { $set: { credits: 0 } })",
        "c.updateMany({}, [{ $set: { credits: 0 } }])",
        "c.find().forEach((d) => { if (d.credits !== 0) c.updateOne({ _id: d._id }, { $set: { credits: 0 } }); })",
        "c.bulkWrite(c.find().toArray().map(({ _id }) => ({ updateOne: { filter: { _id }, update: { $set: { credits: 0 } } } })))",
        "c.aggregate([{ $set: { credits: 0 } }, { $merge: 'NAME' }]).toArray()",
        "c.aggregate([{ $set: { credits: 0 } }, { $out: 'NAME' }]).toArray()",
        "miri.backfill({ collection: c, update: (d) => (d.credits === 0 ? undefined : { $set: { credits: 0 } }) })",
        "c.deleteMany({ credits: { $ne: 0 } })",
    ];
    let p = applied_to_empty_collections(&ups.map(|up| (NO_CREDITS, up)));
    for number in 0..ups.len() {
        let others = [doc! { "_id": 9001, "credits": 500 }, doc! { "_id": 9002 }];
        p.db.insert(&format!("c{number}"), crowd(doc! { "credits": 0 }).chain(others));
    }
    let ran = p.ok("sync --degraded --json");
    let warnings = ran.json()["warnings"].as_array().unwrap().clone();
    assert_eq!((warnings.len(), &ran.json()["steps"]), (ups.len(), &json!([])), "{}", ran.text());
    for (number, warning) in warnings.iter().map(|warning| warning.as_str().unwrap()).enumerate() {
        assert!(
            warning.contains(&format!("g/{number}.js is held")) && warning.contains("_id 9001"),
            "{warning}"
        );
        assert_eq!(p.db.count(&format!("c{number}"), doc! { "credits": 500 }), 1);
    }
    p.ok("sync --all --to g/0");
    assert_eq!(p.db.count("c0", doc! { "credits": 0 }), 1502);
}

#[test]
fn a_wide_repair_runs_where_the_whole_collection_shows_that_it_changes_no_other_value() {
    let ups = [
        "c.updateMany({}, [{ $set: { credits: { $ifNull: ['$credits', 0] }, seenAt: '$$NOW' } }])",
        "c.find().forEach((d) => { if (d.credits === undefined) c.updateOne({ _id: d._id }, { $set: { credits: 0 } }); })",
        "c.updateMany(q, { $set: { credits: 0 } }); c.updateMany({}, { $set: { seenAt: new Date() }, $unset: { old: 1 } })",
    ];
    let p = applied_to_empty_collections(&ups.map(|up| (NO_CREDITS, up)));
    let long_ago = mongodb::bson::DateTime::from_millis(0);
    for number in 0..ups.len() {
        p.db.insert(
            &format!("c{number}"),
            crowd(doc! { "credits": 7, "seenAt": long_ago }).chain([doc! { "_id": 1 }]),
        );
    }
    p.ok("sync --degraded").lacks("warning");
    for name in (0..ups.len()).map(|number| format!("c{number}")) {
        assert_eq!(
            (p.db.count(&name, doc! { "credits": 7 }), p.db.count(&name, doc! { "credits": 0 })),
            (1500, 1)
        );
    }
}

#[test]
fn a_repair_that_writes_to_more_uncounted_documents_than_it_can_check_is_held() {
    let one_by_one = "for (let d; (d = c.findOne({ seen: null })); ) c.updateOne({ _id: d._id }, { $set: { seen: 1, credits: Math.max(d.credits ?? 0, 0) } })";
    let p = applied_to_empty_collections(&[
        (NO_CREDITS, "c.updateMany({}, { $max: { credits: 0 } })"),
        (NO_CREDITS, one_by_one),
    ]);
    for name in ["c0", "c1"] {
        p.db.insert(
            name,
            crowd(doc! { "credits": 7 }).chain([doc! { "_id": 1 }, doc! { "_id": 9001, "credits": -5 }]),
        );
    }
    p.ok("sync --degraded").has("g/0.js is held").has("g/1.js is held: it writes to more documents of c1");
    ["c0", "c1"].iter().for_each(|name| assert_eq!(p.db.count(name, doc! { "credits": -5 }), 1));
}

#[test]
fn a_value_in_a_counted_document_is_replaced_only_if_it_is_read_or_objected_to() {
    let either = "{ $or: [{ a: { $exists: false } }, { b: { $exists: false } }] }";
    let held = [
        (either, "c.updateMany(q, { $set: { a: 0, b: 0 } })"),
        ("{ b: null }", "c.updateMany(q, { $set: { a: 0, b: 0, token: ObjectId() } })"),
        ("{ b: null }", "c.find(q).forEach((d) => c.replaceOne({ _id: d._id }, { b: 0 }))"),
    ];
    let sound = [
        ("{ b: null }", "c.updateMany(q, { $inc: { a: -5 }, $set: { b: 0 } })"),
        ("{ a: { $gt: 1 } }", "c.updateMany(q, { $set: { a: 0, b: 0 } })"),
        (
            "{ b: null }",
            "c.updateMany(q, { $set: { b: 0, at: new Date(Date.now() + 864e5) }, $unset: { a: 1 } })",
        ),
    ];
    let all: Vec<_> = held.into_iter().chain(sound).collect();
    let p = applied_to_empty_collections(&all);
    let document = doc! { "_id": 9001, "a": 5, "at": mongodb::bson::DateTime::from_millis(0) };
    (0..all.len()).for_each(|number| {
        p.db.insert(&format!("c{number}"), crowd(doc! {}).take(100).chain([document.clone()]))
    });
    let mut ran = p.ok("sync --degraded");
    for number in 0..all.len() {
        let now = p.db.one(&format!("c{number}"), doc! { "_id": 9001 });
        if number < held.len() {
            ran = ran.has(&format!("c{number}.a in _id 9001 without reading it"));
            assert_eq!(now, document);
        } else {
            assert_eq!(now.get("b"), Some(&0.into()), "{number}: {}", ran.text());
        }
    }
}

#[test]
fn a_default_must_not_make_a_later_patch_replace_a_value_or_delete_the_document() {
    let p = Project::new();
    let reset = updating("a", "{ plan: 'free', quota: { $ne: 10 } }", "{ $set: { quota: 10 } }");
    chain(&p, "a", &[default("a", "plan", "'free'"), reset]);
    chain(
        &p,
        "b",
        &[
            default("b", "active", "false"),
            counting("b", "{ active: false, quota: { $gt: 99 } }", "c.deleteMany(q)"),
        ],
    );
    p.ok("sync");
    let document = doc! { "_id": 9001, "quota": 500 };
    ["a", "b"]
        .iter()
        .for_each(|name| p.db.insert(name, crowd(doc! { "quota": 10 }).chain([document.clone()])));
    p.ok("sync --degraded")
        .has("a/1.js is held: what it adds would make a/2.js replace a.quota in _id 9001")
        .has("b/1.js is held: what it adds would make b/2.js delete _id 9001 from b");
    ["a", "b"].iter().for_each(|name| assert_eq!(p.db.one(name, doc! { "_id": 9001 }), document));
}

#[test]
fn a_test_that_is_no_plain_count_is_asked_about_each_document() {
    let p = Project::new();
    let patch = |test: &str, up: &str| {
        format!("export const test = () => {test}, up = () => {{ {up}; }}, down = () => {{}};")
    };
    let twins = "db.a.aggregate([{ $group: { _id: '$mail', ids: { $push: '$_id' } } }, { $match: { 'ids.1': { $exists: true } } }]).toArray()";
    p.write(
        "g/a.js",
        patch(
            &format!("{twins}.length"),
            &format!("{twins}.forEach(({{ ids }}) => db.a.deleteMany({{ _id: {{ $in: ids.slice(1) }} }}))"),
        ),
    );
    p.write(
        "g/b.js",
        patch(
            "db.b.find().toArray().filter((d) => !d.cents).length",
            "db.b.updateMany({}, { $mul: { price: 100 }, $set: { cents: true } })",
        ),
    );
    let seed =
        "['x', 'y'].forEach((_id) => db.c.updateOne({ _id }, { $set: { on: true } }, { upsert: true }))";
    p.write("g/c.js", patch("2 - db.c.countDocuments({ _id: { $in: ['x', 'y'] } })", seed));
    p.ok("sync");
    p.db.insert("a", [1, 2].map(|id| doc! { "_id": id, "mail": "m" }));
    p.db.insert("b", [doc! { "_id": 1, "price": 2 }, doc! { "_id": 2, "price": 200, "cents": true }]);
    p.db.delete("c", doc! { "_id": "x" });
    p.db.update("c", doc! {}, doc! { "$set": { "on": false } });
    p.ok("sync --degraded")
        .has("b.price in _id 2, which its test() does not count")
        .has(r#"c.on in _id "y""#);
    assert_eq!(
        (
            p.db.count("a", doc! {}),
            p.db.count("b", doc! { "price": 200 }),
            p.db.count("c", doc! { "on": false })
        ),
        (1, 1, 1)
    );
}

#[test]
fn check_notes_an_up_that_is_wider_than_its_test() {
    let p = Project::new();
    p.write("g/1.js", counting("a", NO_CREDITS, "c.updateMany({}, { $set: { credits: 0 } })"));
    p.write("g/2.js", default("b", "credits", "0"));
    p.write(
        "g/3.js",
        counting("c", NO_CREDITS, "c.updateMany({}, [{ $set: { credits: { $ifNull: ['$credits', 0] } } }])"),
    );
    p.write("g/4.js", counting("d", "{ a: { $exists: true } }", "c.updateMany({}, { $rename: { a: 'b' } })"));
    let notes = p.json("check")["notes"].clone();
    assert_eq!((notes.as_array().unwrap().len(), &notes[0]["code"]), (1, &json!("wide-up")), "{notes}");
    assert_eq!(notes[0]["message"], "up() writes credits in documents of a that test() does not count");
}

#[test]
fn parts_of_a_value_appends_dates_and_rebuilt_collections_count_too() {
    let unmarked = "{ v: null }";
    let each = |change: &str| {
        format!("c.find(q).forEach((d) => c.updateOne({{ _id: d._id }}, {{ $set: {change} }}))")
    };
    let rebuild = "c.aggregate([{ $set: { v: 1, credits: 0 } }, { $out: 'NAME_new' }]).toArray()";
    let cases = [
        ("{ 'prefs.news': null }", "c.updateMany(q, { $set: { prefs: { news: false } } })".into()),
        (unmarked, each("{ v: 1, items: d.items.map((item) => ({ sku: item.sku })) }")),
        (unmarked, each("d.kind === 'm' ? { v: 1, credits: 0 } : { v: 1 }")),
        (unmarked, "c.updateMany({}, { $set: { v: 1 }, $push: { tags: 'x' } })".into()),
        (unmarked, "c.updateMany({}, { $set: { v: 1 }, $addToSet: { tags: 'admin' } })".into()),
        ("{ at: null }", "c.updateMany({}, { $set: { at: new Date() } })".into()),
        ("{ at: null }", "c.updateMany({}, [{ $set: { at: '$$NOW' } }])".into()),
        ("{ at: null }", "c.updateMany({}, { $set: { at: new Date(Date.now() + 864e6) } })".into()),
        (unmarked, format!("{rebuild}; db.NAME_new.renameCollection('NAME', true)")),
        (unmarked, format!("{rebuild}; c.drop(); db.NAME_new.renameCollection('NAME')")),
    ];
    let p = applied_to_empty_collections(&Vec::from_iter(cases.iter().map(|(q, up)| (*q, up.as_str()))));
    let document = |id: i32| {
        let kind = if id == 200 { "m" } else { ["a", "z"][id as usize % 2] };
        let mut document = doc! { "_id": id, "kind": kind, "credits": 500, "prefs": { "theme": "dark" } };
        document.insert("items", vec![doc! { "sku": "a", "discount": 5 }]);
        if id == 250 {
            document.extend(doc! { "v": 1, "tags": ["x"], "at": mongodb::bson::DateTime::from_millis(0) });
        }
        document
    };
    let documents = Vec::from_iter((0..300).map(document));
    (0..cases.len()).for_each(|number| p.db.insert(&format!("c{number}"), documents.clone()));
    let ran = p.ok("sync --degraded").text();
    for number in 0..cases.len() {
        assert!(ran.contains(&format!("g/{number}.js is held")), "{number}: {ran}");
        assert!(p.db.all(&format!("c{number}")) == documents, "{number}: {ran}");
    }
}
