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

const SLUG: &str =
    "c.find(q).forEach((d) => c.updateOne({ _id: d._id }, { $set: { slug: d.name.toLowerCase() } }))";
const NARROW: &str = "{ slug: { $exists: false }, name: { $exists: true }, handle: { $exists: false } }";

fn handles(p: &Project) -> Vec<String> {
    p.db.all("c").iter().map(|user| user.get_str("handle").unwrap().to_owned()).collect()
}

#[test]
fn a_later_default_waits_for_the_value_that_a_skipped_patch_has_yet_to_make() {
    let p = Project::new();
    let defaults = [
        default("c0", "handle", "'anonymous'"),
        counting(
            "c1",
            "{ handle: null }",
            "c.updateMany({}, [{ $set: { handle: { $ifNull: ['$handle', 'anonymous'] } } }])",
        ),
        counting(
            "c2",
            "{ $or: [{ handle: { $exists: false } }, { handle: '' }] }",
            "for (const { _id } of c.find(q)) c.updateOne({ _id }, { $set: { handle: 'anonymous' } })",
        ),
        counting(
            "c3",
            "{ $expr: { $eq: [{ $type: '$handle' }, 'missing'] } }",
            "c.updateMany(q, { $set: { handle: 'anonymous' } })",
        ),
        "export const test = () => db.c4.find().toArray().filter((d) => !d.handle).length, down = () => {};
        export const up = () => db.c4.find().forEach((d) => {
          if (!d.handle) db.c4.updateOne({ _id: d._id }, { $set: { handle: 'anonymous' } });
        });"
        .into(),
        "const all = () => db.c5.find().toArray();
        export const test = () => all().filter(({ handle }) => handle === undefined).length, down = () => {};
        export const up = () => {
          for (const d of all()) db.c5.updateOne({ _id: d._id }, { $set: { handle: d.handle ?? 'anonymous' } });
        };"
        .into(),
        "const lacking = () => db.c6.aggregate([{ $match: { handle: null } }]).toArray();
        export const test = () => lacking().length, down = () => {};
        export const up = () => db.c6.updateMany({ _id: { $in: lacking().map((d) => d._id) } }, { $set: { handle: 'anonymous' } });"
        .into(),
        updating("c7", "{ handle: null }", "[{ $set: { handle: { $concat: ['user-', { $toString: '$_id' }] } } }]"),
        "const defaults = Object.entries({ handle: 'anonymous' });
        export const test = () => defaults.reduce((sum, [key]) => sum + db.c8.countDocuments({ [key]: null }), 0);
        export const up = () => {
          for (const [key, value] of defaults) db.c8.updateMany({ [key]: null }, { $set: { [key]: value } });
        }, down = () => {};"
            .into(),
    ];
    let names = ["c0", "c1", "c2", "c3", "c4", "c5", "c6", "c7", "c8"];
    for (name, last) in names.into_iter().zip(defaults) {
        chain(
            &p,
            name,
            &[counting(name, "{ slug: { $exists: false } }", SLUG), rename(name, "slug", "handle"), last],
        );
        p.db.insert(name, [doc! { "_id": 1, "name": "Ann" }]);
    }
    p.ok("sync");
    names.iter().for_each(|name| p.db.insert(name, [doc! { "_id": 2, "name": "Bo" }]));
    let mut ran = p.ok("sync --degraded");
    for name in names {
        ran = ran.has(&format!(
            "{name}/3.js is held: it could put a default in {name}.handle of documents that {name}/1.js has yet to work on, such as _id 2"
        ));
        assert_eq!(p.db.one(name, doc! { "_id": 2 }), doc! { "_id": 2, "name": "Bo" });
    }
    p.run("status --check").exits(3).has("strands 1 document of c0");

    p.edit("c0/1.js", "{ slug: { $exists: false } }", NARROW);
    p.ok("patch accept c0 1.js");
    p.write("c1/3.js", p.read("c1/3.js") + "export const supersedes = ['c1/1'];");
    p.ok("sync --degraded");
    let handles =
        names.map(|name| p.db.one(name, doc! { "_id": 2 }).get_str("handle").ok().map(String::from));
    assert_eq!(handles[..2], [Some("bo".into()), Some("anonymous".into())]);
    assert!(handles[2..].iter().all(Option::is_none), "{handles:?}");
}

#[test]
fn a_fallback_from_another_field_is_a_default_but_one_from_the_same_input_is_not() {
    let p = Project::new();
    for (name, source) in [("other", "$mail"), ("same", "$name")] {
        let fallback = format!("[{{ $set: {{ handle: {{ $toLower: '{source}' }} }} }}]");
        let patches = [
            counting(name, "{ slug: { $exists: false } }", SLUG),
            rename(name, "slug", "handle"),
            updating(name, "{ handle: null }", &fallback),
        ];
        chain(&p, name, &patches);
        p.db.insert(name, [doc! { "_id": 1, "name": "Ann" }]);
    }
    p.ok("sync");
    let stranded = doc! { "_id": 2, "name": "Bo", "mail": "b@example.com" };
    ["other", "same"].iter().for_each(|name| p.db.insert(name, [stranded.clone()]));
    p.ok("sync --degraded").has("other/3.js is held: it could put a default").lacks("same/3.js is held");
    assert_eq!(p.db.one("other", doc! { "_id": 2 }), stranded);
    assert_eq!(p.db.one("same", doc! { "_id": 2 }).get_str("handle").unwrap(), "bo");
}

#[test]
fn one_bad_document_holds_a_repair_and_the_default_after_it() {
    let p = Project::new();
    let patches =
        [counting("c", NARROW, SLUG), rename("c", "slug", "handle"), default("c", "handle", "'anonymous'")];
    chain(&p, "g", &patches);
    p.ok("sync");
    let users = [doc! { "_id": 2, "name": "Bo" }, doc! { "_id": 3, "name": null }, doc! { "_id": 4 }];
    p.db.insert("c", users.clone());
    p.ok("sync --degraded")
        .has("g/1.js is held: up() of g/1.js fails on the copies (TypeError")
        .has("because of _id 3 of c; correct that document")
        .lacks("supersedes = []")
        .has("g/3.js is held");
    assert_eq!(p.db.all("c"), users);
    p.db.update("c", doc! { "_id": 3 }, doc! { "$set": { "name": "Cy" } });
    p.ok("sync --degraded");
    assert_eq!(handles(&p), ["bo", "cy", "anonymous"]);
}

#[test]
fn a_new_default_stops_the_run_until_the_earlier_patch_has_been_repaired() {
    let p = Project::new();
    chain(&p, "g", &[counting("c", NARROW, SLUG), rename("c", "slug", "handle")]);
    p.ok("sync");
    p.db.insert("c", [doc! { "_id": 1, "name": "Bo" }, doc! { "_id": 2 }, doc! { "_id": 3, "handle": " X" }]);
    let trim = "c.find().forEach((d) => { if (d.handle) c.updateOne({ _id: d._id }, { $set: { handle: d.handle.trim() } }); })";
    p.write("g/3.js", counting("c", "{ handle: /^ / }", trim));
    p.ok("sync");
    p.write("g/4.js", default("c", "handle", "'anonymous'"));
    for words in ["sync --dry-run", "sync"] {
        p.run(words)
            .exits(2)
            .has("such as _id 1")
            .has("run `miri sync --degraded`, which repairs g/1.js first");
    }
    p.ok("sync --degraded");
    assert_eq!(handles(&p), ["bo", "anonymous", "X"]);
}

#[test]
fn a_rename_onto_a_value_advises_the_filter_that_lets_it_run() {
    let p = Project::new();
    chain(&p, "g", &[rename("c", "slug", "handle"), default("c", "handle", "'anonymous'")]);
    p.ok("sync");
    let both = doc! { "_id": 1, "slug": "old", "handle": "chosen" };
    p.db.insert("c", [both.clone(), doc! { "_id": 2, "slug": "bo" }]);
    p.ok("sync --degraded")
        .has("g/1.js is held: it would replace c.handle in _id 1 without reading it")
        .has("let its filter leave out the documents that have `handle`");
    p.edit("g/1.js", "q = { ", "q = { handle: { $exists: false }, ");
    p.ok("patch accept g 1.js");
    p.ok("sync --degraded");
    assert_eq!(p.db.all("c"), [both, doc! { "_id": 2, "handle": "bo" }]);
}

#[test]
fn a_plain_sync_does_not_put_a_new_default_where_a_rename_has_yet_to_arrive() {
    let p = Project::new();
    p.write("g/1.js", rename("c", "tel", "phone"));
    p.db.insert("users", [doc! { "_id": 1, "mail": "a" }]);
    p.ok("create --rename users.mail=email");
    p.ok("sync");
    p.db.insert("c", [doc! { "_id": 1, "tel": "555" }, doc! { "_id": 2 }]);
    p.db.insert("users", [doc! { "_id": 2, "mail": "b" }]);
    p.write("z/1.js", default("c", "phone", "''"));
    p.run("sync").exits(2).has("run `miri sync --degraded`, which repairs g/1.js first");
    p.write("z/0.js", default("users", "email", "'none'"));
    p.run("sync").exits(2).has("z/0.js is held").has("such as _id 2");
    p.ok("sync --degraded");
    assert_eq!(p.db.all("c"), [doc! { "_id": 1, "phone": "555" }, doc! { "_id": 2, "phone": "" }]);
    assert_eq!(p.db.one("users", doc! { "_id": 2 }).get_str("email").unwrap(), "b");
}
