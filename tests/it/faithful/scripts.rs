//! Ordinary scripts, which miri must neither break nor let loose on its own collections.

use super::*;

#[test]
fn object_rest_works_after_another_patch() {
    let p = Project::new();
    p.db.insert("u", [doc! { "_id": 1, "a": 1, "b": 2, "c": 3 }]);
    for field in ["b", "c"] {
        let each = format!("const {{ {field}, ...rest }} = d; db.u.replaceOne({{ _id: d._id }}, rest);");
        p.write(&format!("g/{field}.js"), patch(&format!("db.u.find().forEach((d) => {{ {each} }})")));
    }
    p.ok("sync");
    assert_eq!(p.db.all("u"), [doc! { "_id": 1, "a": 1 }]);
}

#[test]
fn a_count_with_a_bigint_is_answered() {
    let p = Project::new();
    p.db.insert("u", [doc! { "n": 9 }, doc! { "n": 1 }]);
    for (name, filter) in [("a", "{ $expr: { $gt: ['$n', 5n] } }"), ("b", "{ n: { $lt: 10 } }")] {
        let test = format!("export const test = () => db.u.countDocuments({filter});");
        p.write(&format!("g/{name}.js"), test + "export const up = () => {}, down = () => {};");
    }
    let status = p.json("status");
    assert_eq!([&status["patches"][0]["remaining"], &status["patches"][1]["remaining"]], [1, 2]);
}

#[test]
fn a_transaction_takes_find_and_modify_and_descriptions_and_refuses_a_concern() {
    let server = own_server();
    let p = keeping(&server);
    p.db.insert("u", [doc! { "_id": 1, "n": 0 }, doc! { "_id": 2 }]);
    let source = "export const transaction = true, test = () => 1;\nconst names = db.getCollectionNames();
        export const up = () => { db.version(); db.u.findOneAndUpdate({ _id: 1 }, { $inc: { n: names.length } }); db.u.findOneAndDelete({ _id: 2 }); };
        export const down = () => db.u.findOneAndReplace({ _id: 1 }, { n: -1 });";
    p.write("g/a.js", source);
    let conflict = doc! { "errorCode": 112, "namespace": format!("{}.u", p.db.name()) };
    fail(&server, 1, &["findAndModify"], conflict);
    p.ok("sync");
    assert_eq!(p.db.all("u"), [doc! { "_id": 1, "n": 1 }]);
    p.ok("rollback --yes");
    assert_eq!(p.db.all("u"), [doc! { "_id": 1, "n": -1 }]);
    p.edit("g/a.js", "{ _id: 2 })", "{ _id: 2 }, { writeConcern: { w: 1, j: true } })");
    p.run("sync").exits(1).has("concerns of its own");
    assert_eq!(p.db.all("u"), [doc! { "_id": 1, "n": -1 }]);
}

#[test]
fn an_export_of_a_wrong_type_stops_a_new_patch_and_only_warns_of_an_applied_one() {
    let p = Project::with(&["a"]);
    p.ok("sync");
    p.write("g/b.js", marker("b"));
    let (sound, applied) = (p.read("g/b.js"), p.statuses());
    for export in ["transaction = 'true'", "undo = 0", "transaction = !!process.env.X", "accepts = 'fails'"] {
        p.write("g/b.js", format!("{sound}\nexport const {export};"));
        p.run("sync")
            .exits(2)
            .has("b.js:")
            .has(&format!("the export `{}` is not", export.split(' ').next().unwrap()));
        assert_ne!(p.run("check").has("export-type").code, Some(0));
        assert_eq!(p.statuses(), applied);
    }
    p.write("g/b.js", &sound);
    p.ok("sync");
    p.write("g/b.js", format!("{sound}\nexport const transaction = 'true';"));
    p.ok("sync --degraded")
        .has("the export `transaction` is not a plain true or false, so it has no effect")
        .lacks("revert");
}

#[test]
fn a_loop_over_all_collections_does_not_meet_the_records() {
    let p = keeping(Mongod::shared());
    p.db.insert("products", [doc! { "_id": 1, "name": "a", "price": 2 }]);
    p.write(
        "1-a.js",
        "exports.up = (db) => db.collection('products').updateMany({}, { $mul: { price: 100 } });",
    );
    let rename = "await db.collection(name).updateMany({}, { $rename: { name: 'title' } })";
    p.write("2-b.js", format!("exports.up = async (db) => {{ for (const {{ name }} of await db.listCollections().toArray()) {rename}; }};"));
    p.write("g/c.js", patch("db.getCollectionNames().forEach((name) => db[name].updateMany({}, { $rename: { group: 'team' } }))"));
    let scratch = Project::on(Mongod::shared_standalone());
    p.run(&format!("rehearse --scratch-db {}", scratch.uri())).lacks("system.profile").lacks("fails");
    p.ok("sync");
    p.ok("sync").has("Nothing to do");
    assert_eq!(p.db.all("products"), [doc! { "_id": 1, "price": 200, "title": "a" }]);

    let statuses = p.statuses();
    for write in [
        "db.migrations.deleteMany({})",
        "db.migrations_journal.drop()",
        "db.products.aggregate([{ $out: 'migrations' }]).toArray()",
        "db.products.renameCollection('migrations', true)",
    ] {
        p.write("init/z.js", write);
        p.run("sync --retry").exits(1).has("holds miri's own state");
        assert_eq!(p.statuses().replace("z Failed, ", "").replace("z New, ", ""), statuses);
    }
}
