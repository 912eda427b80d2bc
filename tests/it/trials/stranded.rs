//! No repair takes the inputs of documents that a skipped patch has yet to work on.

use super::*;

const FILTER: &str = "first: { $exists: true }, name: { $exists: false }";

fn patches(collection: &str) -> [String; 3] {
    [
        updating(
            collection,
            "{ full: { $exists: false } }",
            "[{ $set: { full: { $concat: ['$first', ' ', '$last'] } } }]",
        ),
        rename(collection, "full", "name"),
        updating(collection, "{ first: { $exists: true } }", "{ $unset: { first: 1, last: 1 } }"),
    ]
}

fn users() -> [Document; 2] {
    [doc! { "_id": 1, "name": "A B" }, doc! { "_id": 2, "first": "C", "last": "D" }]
}

#[test]
fn status_names_the_stranded_documents_and_its_advice_migrates_them() {
    for declaration in ["", "export const supersedes = ['g/1'];"] {
        let p = Project::new();
        chain(&p, "g", &patches("users"));
        p.write("g/2.js", p.read("g/2.js") + declaration);
        p.ok("sync");
        p.db.insert("users", users().into_iter().chain([doc! { "_id": 3, "name": "E F" }]));
        p.ok("sync --degraded").has("g/3.js is held: it would take users.first, users.last from documents that g/1.js has yet to work on, such as _id 2");
        assert_eq!(p.db.all("users")[..2], users());

        let status =
            p.run("status --check --json").exits(3).has(&format!("add `{FILTER}` to the filter of g/1.js"));
        let row = &status.json()["patches"][0];
        assert_eq!(
            [&row["status"], &row["remaining"], &row["strandedIds"]],
            [&json!("Superseded"), &json!(1), &json!([2])]
        );
        p.edit("g/1.js", "q = { ", &format!("q = {{ {FILTER}, "));
        let warning = status.json()["warnings"][0].as_str().unwrap().to_owned();
        warning
            .split('`')
            .filter_map(|words| words.strip_prefix("miri "))
            .for_each(|words| drop(p.ok(words)));
        assert_eq!(p.db.all("users")[..2], [users()[0].clone(), doc! { "_id": 2, "name": "C D" }]);
        p.ok("status --check");
    }
}

#[test]
fn where_names_are_computed_the_trial_finds_the_stranded_documents() {
    let p = Project::new();
    let hidden = |patch: &String| {
        patch
            .replace("'$first'", "decodeURIComponent('$first')")
            .replace("'$last'", "decodeURIComponent('$last')")
            .replace("'name'", "decodeURIComponent('name')")
            .replace("$set: { full:", "$set: { [decodeURIComponent('full')]:")
    };
    let [first, second, third] = patches("users");
    let as_loop = "c.find(q).forEach(({ first, last, ...rest }) => c.replaceOne({ _id: rest._id }, rest))";
    chain(
        &p,
        "g",
        &[
            hidden(&first).replace("[{ $set", "JSON.parse(JSON.stringify([{ $set").replace("}]);", "}])));"),
            hidden(&second),
            third.replace("c.updateMany(q, { $unset: { first: 1, last: 1 } })", as_loop),
        ],
    );
    p.ok("sync");
    p.db.insert("users", users());
    p.ok("sync --degraded")
        .has("g/3.js is held: it would remove users.first in _id 2, from which g/1.js has yet to make name");
    assert_eq!(p.db.all("users"), users());
}

#[test]
fn a_new_patch_that_would_strand_documents_stops_the_run() {
    let p = Project::new();
    let [first, second, third] = patches("users");
    chain(&p, "g", &[first, second]);
    p.ok("sync");
    p.db.insert("users", users());
    p.write("g/3.js", third);
    for words in ["sync --dry-run", "sync", "sync --degraded"] {
        p.run(words).exits(2).has(FILTER).has("miri patch apply --force g 3.js");
    }
    assert_eq!(p.db.all("users"), users());
    p.db.update("users", doc! { "_id": 2 }, doc! { "$set": { "name": "by hand" } });
    p.ok("sync --degraded");
    assert_eq!(p.db.one("users", doc! { "_id": 2 }), doc! { "_id": 2, "name": "by hand" });
}

#[test]
fn a_conversion_or_a_copy_in_another_collection_can_be_missing_too() {
    let p = Project::new();
    let retired = "export const retired = true;";
    let to_number = updating("a", "{ zip: { $type: 'string' } }", "[{ $set: { zip: { $toInt: '$zip' } } }]");
    chain(&p, "a", &[to_number, rename("a", "zip", "code")]);
    let move_out = "c.find(q).forEach((d) => { db.places.insertOne({ _id: d._id, city: d.city }); \
                    c.updateOne({ _id: d._id }, { $set: { moved: true } }); })";
    let unset = updating("b", "{ city: { $exists: true } }", "{ $unset: { city: 1 } }");
    chain(&p, "b", &[counting("b", "{ moved: null }", move_out), unset]);
    let rebuild = "c.find().toArray().forEach((d) => { delete d[decodeURIComponent('first')]; \
                   c.deleteOne({ _id: d._id }); c.insertOne(d); })";
    let [first, second, _] = patches("c");
    chain(&p, "c", &[first, second, counting("c", "{ first: { $exists: true } }", rebuild)]);
    p.ok("sync");
    ["a/1.js", "b/1.js"].iter().for_each(|file| p.write(file, p.read(file) + retired));
    let document = doc! { "_id": 2, "zip": "27", "city": "Rome", "first": "C", "last": "D" };
    ["a", "b", "c"].iter().for_each(|name| p.db.insert(name, [document.clone(), users()[0].clone()]));
    p.ok("sync --degraded")
        .has("from which a/1.js has yet to make code")
        .has("from which b/1.js has yet to make a value in places")
        .has("from which c/1.js has yet to make name");
    ["a", "b", "c"].iter().for_each(|name| assert_eq!(p.db.one(name, doc! { "_id": 2 }), document));
}

#[test]
fn a_changed_patch_that_is_left_alone_counts_as_skipped() {
    let p = Project::new();
    let to_number = updating("a", "{ zip: { $type: 'string' } }", "[{ $set: { zip: { $toInt: '$zip' } } }]");
    chain(&p, "a", &[to_number, rename("a", "zip", "code")]);
    p.ok("baseline");
    p.edit("a/1.js", "$toInt", "$toLong");
    p.db.insert("a", [doc! { "_id": 1, "zip": "27" }]);
    p.ok("sync --degraded").has("from which a/1.js has yet to make code");
    assert_eq!(p.db.all("a"), [doc! { "_id": 1, "zip": "27" }]);
}

#[test]
fn a_later_repair_that_is_held_does_not_hide_that_a_value_would_stay_unconverted() {
    let p = Project::new();
    let patch = |filter: &str, change: &str| {
        project::patch_on_users(filter, &format!("db.users.updateMany(pending, {change});"), "")
    };
    p.write(
        "g/1.js",
        patch("{ age: { $type: 'string' } }", "[{ $set: { age: { $toInt: '$age' } } }]")
            + "export const retired = true;",
    );
    p.write("g/2.js", patch("{ age: { $exists: true } }", "{ $rename: { age: 'years' } }"));
    p.write(
        "g/3.js",
        patch(
            "{ years: { $exists: true }, label: { $exists: false } }",
            "[{ $set: { label: { $toString: '$years' } } }]",
        ),
    );
    p.write("g/4.js", patch("{ years: { $exists: true } }", "{ $unset: { years: 1 } }"));
    p.ok("sync");
    p.db.insert("users", [doc! { "_id": 1, "age": "45" }]);
    p.ok("sync --degraded").has("g/2.js is held");
    assert_eq!(p.db.all("users"), [doc! { "_id": 1, "age": "45" }]);
}
