//! Beneath later patches, a revert must be one that can be redone.

use super::*;

fn full_name(collection: &str) -> String {
    let up = "[{ $set: { full: { $concat: ['$first', ' ', '$last'] }, token: ObjectId(), at: new Date() } }]";
    updating(collection, "{ full: { $exists: false } }", up)
        .replace("down = () => {}", "down = () => c.updateMany({}, { $unset: { full: 1 } })")
}

fn after_both(later: &[&str]) -> Project {
    let p = Project::new();
    for (number, up) in later.iter().enumerate() {
        let name = format!("c{number}");
        p.db.insert(&name, [doc! { "_id": 1, "first": "A", "last": "B", "extra": 1 }]);
        chain(&p, &name, &[full_name(&name), counting(&name, "{ extra: 1 }", &up.replace("NAME", &name))]);
    }
    p.ok("sync");
    p
}

#[test]
fn an_edit_or_a_prune_is_refused_if_a_value_would_not_come_back() {
    let later = [
        "c.updateMany({}, [{ $project: { full: 1 } }])",
        "c.aggregate([{ $project: { full: 1 } }, { $out: 'NAME' }]).toArray()",
        "c.find().forEach((d) => c.replaceOne({ _id: d._id }, { full: d.full }))",
    ];
    let p = after_both(&later);
    let names = ["c0", "c1", "c2"];
    names.iter().for_each(|name| p.edit(&format!("{name}/1.js"), "' '", "'-'"));
    p.write("init/new.js", "db.log.insertOne({ did: 'init' })");
    p.ok("sync --dry-run").has("will be tried on copies first");
    let before = p.db.hash();
    let mut ran = p.run("sync --yes").exits(2).lacks("will be reverted");
    for name in names {
        ran = ran.has(&format!("{name}/1.js is Changed, and cannot be reverted: its down() and its up() do not bring back {name}.full in _id 1"));
        p.remove(&format!("{name}/1.js"));
    }
    p.run("sync --prune --yes").exits(2).has("c0/1.js cannot be reverted").has("c2.full in _id 1");
    assert_eq!(p.db.hash(), before);
}

#[test]
fn an_edit_runs_if_all_but_generated_values_come_back() {
    let p = after_both(&[
        "c.updateMany({}, { $unset: { [decodeURIComponent('extra')]: 1 } })",
        "c.deleteMany({ first: 'Z' })",
    ]);
    ["c0", "c1"].iter().for_each(|name| p.edit(&format!("{name}/1.js"), "' '", "'-'"));
    p.ok("sync");
    ["c0", "c1"].iter().for_each(|name| assert_eq!(p.db.count(name, doc! { "full": "A-B" }), 1));
}

#[test]
fn with_on_change_refuse_only_a_command_that_names_the_patch_reverts_it() {
    let p = Project::with(&["a", "b"]);
    p.configure(json!({ "onChange": "refuse" }));
    p.ok("sync");
    p.log();
    p.edit("g/a.js", "up a", "new a");
    p.edit("g/b.js", "up b", "new b");
    for words in ["sync --yes", "sync --all", "patch sync --dry-run"] {
        p.run(words).exits(2).has(r#"`onChange` is "refuse""#).has("miri patch accept g a.js");
    }
    p.ok("patch apply g a");
    p.ok("patch accept");
    p.ok("sync");
    assert_eq!(p.log(), "down a, new a");
    p.configure(json!({ "onChange": "never" }));
    p.run("sync").exits(2).has(r#""revert" or "refuse""#);

    let new = Project::new();
    new.remove("../.mirirc");
    new.ok("setup");
    let config: Value = serde_json::from_str(&new.read("../.mirirc")).unwrap();
    assert_eq!(
        (&config["environments"]["production"]["onChange"], &config["onChange"]),
        (&json!("refuse"), &Value::Null)
    );
}

#[test]
fn agreeing_to_drop_an_index_agrees_to_no_down() {
    let p = Project::with(&["a"]);
    p.configure(json!({ "protected": true }));
    p.write("indexes/users.json", r#"[{ "a": 1 }, { "b": 1 }]"#);
    p.ok("sync");
    p.write("indexes/users.json", r#"[{ "a": 1 }]"#);
    p.edit("g/a.js", "up a", "new a");
    p.run("sync").exits(2).has("--agree down,drop-index");
    p.run("sync --agree drop-index").exits(2).has("revert g/a.js").lacks("drop index");
    p.run("sync --agree drop-index:users.a_1,down").exits(2).has("drop index users.b_1");
    p.run("sync --agree everything").exits(2).has("the kinds are down, drop-index, delete-documents");
    assert_eq!((p.log(), p.db.index_names("users").len()), ("up a".into(), 2));
    p.ok("--agree drop-index:users.b_1 --agree down:g/a sync");
    assert_eq!((p.log(), p.db.index_names("users").len()), ("down a, new a".into(), 1));
}

#[test]
fn an_edit_does_not_clear_a_field_that_a_pending_patch_puts_to_new_use() {
    let p = Project::new();
    let unset = updating("users", "{ phone: { $exists: true } }", "{ $unset: { phone: 1 } }");
    p.db.insert("users", [doc! { "_id": 0, "phone": "old" }]);
    p.write("g/1.js", &unset);
    p.ok("sync");
    chain(&p, "g", &[unset.replace("phone: 1", "phone: ''"), rename("users", "mobile", "phone")]);
    p.db.insert("users", [doc! { "_id": 1, "phone": "123" }]);
    p.run("sync").exits(2).has("g/2.js is about to put").has("miri patch accept g 1.js");
    p.ok("patch accept g 1");
    p.ok("sync --degraded");
    assert_eq!(p.db.all("users"), [doc! { "_id": 0 }, doc! { "_id": 1, "phone": "123" }]);
}

#[test]
fn an_edit_spares_a_name_in_new_use_and_documents_that_are_ahead_of_a_pending_patch() {
    let p = Project::new();
    let computed = "{ $unset: { [decodeURIComponent('phone')]: 1 } }";
    chain(
        &p,
        "a",
        &[updating("a", "{ phone: { $exists: true } }", computed), rename("a", "mobile", "phone")],
    );
    p.write("b/1.js", default("b", "news", "false"));
    p.db.insert("a", [doc! { "_id": 1, "phone": "old", "mobile": "123" }]);
    p.db.insert("b", [doc! { "_id": 1 }]);
    p.ok("sync");
    p.db.insert("b", [doc! { "_id": 2, "prefs": { "news": true } }]);
    p.write("b/2.js", rename("b", "news", "prefs.news"));
    ["a/1.js", "b/1.js"]
        .iter()
        .for_each(|file| p.edit(file, "{ c.updateMany", "{ Math.abs(1); c.updateMany"));
    let before = p.db.hash();
    p.run("sync")
        .exits(2)
        .has("do not bring back a.phone in _id 1")
        .has("would make a pending patch replace b.prefs.news in _id 2");
    assert_eq!(p.db.hash(), before);
}

#[test]
fn a_revert_spares_the_documents_that_up_has_not_reached() {
    let p = Project::new();
    let with_down = |patch: String, down: &str| {
        patch.replace("down = () => {}", &format!("down = () => c.updateMany({down})"))
    };
    let cents = |name: &str, down: &str| {
        let up = updating(name, "{ unit: { $ne: 'ct' } }", "{ $mul: { price: 100 }, $set: { unit: 'ct' } }");
        with_down(up, &format!("{down}, {{ $mul: {{ price: 0.01 }}, $unset: {{ unit: 1 }} }}"))
    };
    p.write("a/1.js", with_down(rename("a", "mobile", "phone"), "{}, { $rename: { phone: 'mobile' } }"));
    p.write("b/1.js", cents("b", "{}"));
    p.write("c/1.js", cents("c", "{ unit: 'ct' }"));
    let write_old_shapes = |id: i32| {
        p.db.insert("a", [doc! { "_id": id, "phone": "stale", "mobile": "123" }]);
        ["b", "c"].iter().for_each(|name| p.db.insert(name, [doc! { "_id": id, "price": 2.0 }]));
    };
    write_old_shapes(1);
    p.ok("sync");
    write_old_shapes(2);

    ["a", "b", "c"]
        .iter()
        .for_each(|name| p.edit(&format!("{name}/1.js"), "{ c.updateMany", "{ Math.abs(1); c.updateMany"));
    let before = p.db.hash();
    for words in ["sync --degraded", "rollback --steps 3"] {
        let ran =
            p.run(words).exits(2).has("its down() would replace a.mobile in _id 2").has("b.price in _id 2");
        ran.lacks("c.price");
    }
    assert_eq!(p.db.hash(), before);

    p.ok("patch accept a");
    p.ok("patch accept b");
    p.ok("sync --degraded");
    assert_eq!(p.db.count("a", doc! { "$or": [{ "phone": "123" }, { "mobile": "123" }] }), 2);
    ["b", "c"].iter().for_each(|name| assert_eq!(p.db.count(name, doc! { "price": 200.0 }), 2));
}

#[test]
fn an_edit_spares_a_document_that_is_ahead_of_a_pending_rename_of_its_input() {
    let p = Project::new();
    let derive = "db.users.updateMany(pending, [{ $set: { label: { $concat: ['$nick', '+'] } } }]);";
    let down = "db.users.updateMany({}, { $unset: { label: 1 } });";
    p.write("g/1.js", project::patch_on_users("{ nick: { $exists: true }, label: null }", derive, down));
    p.db.insert("users", [doc! { "_id": 1, "nick": "a" }]);
    p.ok("sync");

    p.edit("g/1.js", "'+'", "'-'");
    let rename = "db.users.updateMany(pending, { $rename: { nick: 'name' } });";
    p.write("g/2.js", project::patch_on_users("{ nick: { $exists: true } }", rename, ""));
    p.db.insert("users", [doc! { "_id": 2, "name": "b", "label": "own" }]);
    p.run("sync").exits(2).has("do not bring back users.label");
    assert_eq!(p.db.count("users", doc! { "label": "own" }), 1);

    p.db.delete("users", doc! { "_id": 2 });
    p.ok("sync");
    assert_eq!(p.db.all("users"), [doc! { "_id": 1, "label": "a-", "name": "a" }]);
}
