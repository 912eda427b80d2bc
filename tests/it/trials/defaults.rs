//! A default does not take the place of a value that an earlier patch has yet to make.

use super::*;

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
            "{name}/3.js is held: it may write {name}.handle in documents that {name}/1.js has yet to work on, such as _id 2"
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
    p.ok("sync --degraded").has("other/3.js is held: it may write other.handle").lacks("same/3.js is held");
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

const FULL_NAME: &str = "[{ $set: { name: { $concat: ['$first', ' ', '$last'] } } }]";

#[test]
fn a_new_default_waits_whatever_its_filter_and_its_spelling() {
    let each = |write: &str| format!("c.find(q).forEach(({{ _id, ...rest }}) => c.{write})");
    let spellings = [
        each("replaceOne({ _id }, { name: 'anonymous', ...rest, v: 3 })"),
        each("updateOne({ _id }, { $set: Object.assign({ name: 'anonymous' }, rest, { v: 3 }) })"),
        "c.find(q).forEach((d) => c.replaceOne({ _id: d._id }, { name: 'anonymous', ...d, v: 3 }))".into(),
        "c.updateMany(q, [{ $replaceWith: { $mergeObjects: [{ name: 'anonymous' }, '$$ROOT', { v: 3 }] } }])"
            .into(),
        "c.updateMany(q, [{ $set: { v: 3, name: { $ifNull: ['$name', '$first'] } } }])".into(),
    ];
    for up in spellings {
        let p = Project::new();
        p.write("g/1.js", updating("c", "{ name: null, first: { $exists: true } }", FULL_NAME));
        p.ok("sync");
        let old = [doc! { "_id": 1, "first": "Bo", "last": "Diaz", "name": null }];
        p.db.insert("c", old.clone());
        p.write("g/2.js", counting("c", "{ v: { $ne: 3 } }", &up));
        p.run("sync").exits(2).has("it may write c.name in documents that g/1.js has yet to work on");
        assert_eq!(p.db.all("c"), old);
        p.ok("sync --degraded");
        assert_eq!(p.db.all("c")[0].get_str("name").unwrap(), "Bo Diaz", "{up}");
    }
}

#[test]
fn a_new_default_runs_once_it_supersedes_the_earlier_patch() {
    let p = Project::new();
    p.write("g/1.js", rename("c", "slug", "handle"));
    p.ok("sync");
    p.db.insert("c", [doc! { "_id": 1, "slug": "bo" }]);
    p.write("g/2.js", default("c", "handle", "'anonymous'"));
    p.run("sync").exits(2).has("add `export const supersedes = ['g/1']` to g/2.js");
    p.write("g/2.js", p.read("g/2.js") + "export const supersedes = ['g/1'];");
    p.ok("sync");
    assert_eq!(p.db.all("c"), [doc! { "_id": 1, "slug": "bo", "handle": "anonymous" }]);
}

#[test]
fn a_default_for_array_items_waits_until_the_items_have_their_new_shape() {
    let by_loop = "c.find(q).forEach((d) => c.updateOne({ _id: d._id }, \
        { $set: { items: d.items.map(({ n, ...rest }) => ({ qty: n, ...rest })) } }))";
    let by_pipeline = "c.updateMany(q, [{ $set: { items: { $map: { input: '$items', \
        in: { $mergeObjects: ['$$this', { qty: { $ifNull: ['$$this.qty', '$$this.n'] } }] } } } } }, { $unset: 'items.n' }])";
    let fill =
        "c.updateMany(q, { $set: { 'items.$[item].qty': 1 } }, { arrayFilters: [{ 'item.qty': null }] })";
    for (old_shape, reshape) in [
        ("{ 'items.n': { $exists: true } }", by_loop),
        ("{ items: { $elemMatch: { n: { $exists: true } } } }", by_pipeline),
    ] {
        let p = Project::new();
        p.write("g/1.js", counting("c", old_shape, reshape));
        p.ok("sync");
        p.db.insert(
            "c",
            [doc! { "_id": 1, "items": [{ "qty": 2 }, { "n": 7 }] }, doc! { "_id": 2, "items": [{}] }],
        );
        p.write("g/2.js", counting("c", "{ items: { $elemMatch: { qty: null } } }", fill));
        p.run("sync").exits(2).has("it may write c.items.qty").has("which repairs g/1.js first");
        p.ok("sync --degraded");
        assert_eq!(
            p.db.all("c"),
            [
                doc! { "_id": 1, "items": [{ "qty": 2 }, { "qty": 7 }] },
                doc! { "_id": 2, "items": [{ "qty": 1 }] }
            ]
        );
    }
}
