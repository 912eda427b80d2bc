//! What a squash writes, and what it refuses to.

use super::*;
use crate::rig::terminal::Terminal;

const VALUES: &str = r#"{
  _id: 'all', int: 1, double: new Double(2), fraction: 0.1, huge: 1e300, minus: new Double(-0), nan: NaN,
  infinite: -Infinity, long: Long.fromString('9007199254740993'), decimal: Decimal128.fromString('1.10'),
  id: new ObjectId('0123456789abcdef01234567'), date: new Date('2001-02-03T04:05:06.007Z'), far: new Date(-1e14),
  uuid: new UUID('01234567-89ab-4def-8123-456789abcdef'), bytes: new Binary(Buffer.from('abc'), 128),
  regex: new BSONRegExp('^a/b', 'i'), stamp: new Timestamp({ t: 1, i: 2 }), code: new Code('f()'), min: new MinKey(),
  none: null, text: 'it\'s \\ `${a}` <db> */\r\n\u2028é', 'a b': [[], {}], order: new Map([['z', 1], ['2', 2], ['1', 3]]),
}"#;

/// Byte for byte, since `Document`'s own `==` overlooks the order of fields, and fails on NaN.
fn bytes(p: &Project, collection: &str) -> Vec<Vec<u8>> {
    p.db.all(collection).iter().map(|document| mongodb::bson::to_vec(document).unwrap()).collect()
}

#[test]
fn types_options_indexes_and_references_are_kept() {
    let p = Project::new();
    p.write("init/1.js", "db.createUser({ user: db.getName(), pwd: __env.PASSWORD ?? 'pw', roles: [] })");
    p.write(
        "init/2.js",
        "db.roles.insertMany([{ name: 'admin', old: 1 }, { name: 'guest' }]); db.gone.insertOne({})",
    );
    p.write("indexes/people.json", r#"[{ "name": 1 }]"#);
    p.write("g/1.js", once(&format!("db.values.insertOne({VALUES})")));
    p.write(
        "g/2.js",
        once(
            "db.roles.updateOne({ name: 'admin' }, { $set: { level: 9 }, $unset: { old: 1 } });
            db.roles.deleteOne({ name: 'guest' });
            db.gone.drop();
            const role = db.roles.findOne()._id, until = new Date(Date.now() + 30 * 864e5);
            const { insertedId } = db.users.insertOne({ name: 'ann', role, at: new Date(), until });
            db.users.renameCollection('people');
            db.posts.insertOne({ author: insertedId, text: insertedId.toString() });
            db.posts.createIndex({ text: 'text' });
            db.runCommand({ collMod: 'posts', validator: { title: { $type: 'string' } } });
            db.createCollection('events', { capped: true, size: 4096, collation: { locale: 'de' } });
            db.events.createIndex({ b: -1, a: 1 }, { unique: true, partialFilterExpression: { a: { $gt: 1 } } });
            db.createView('names', 'people', [{ $project: { name: 1 } }])",
        ),
    );
    p.write("h/later.js", once("db.tokens.insertOne({ key: Math.random() })"));
    p.ok("sync");
    p.ok("squash --to g --yes").has("unchecked: tokens.key").has("git does not have");
    let script = p.read("g/2.squashed.js");
    assert!(script.contains("until: new Date(now.getTime() + 30 * 86_400_000)"), "{script}");
    assert_eq!(p.temporary_files(), [""; 0].map(std::path::PathBuf::from));

    let (fresh, at_fresh) = elsewhere();
    let began = mongodb::bson::DateTime::now();
    p.ok(&format!("sync {at_fresh}"));
    assert_eq!((fresh.db.collections(), bytes(&fresh, "values")), (p.db.collections(), bytes(&p, "values")));
    for name in ["people", "posts", "events"] {
        assert_eq!(
            (fresh.db.options(name), fresh.db.indexes(name)),
            (p.db.options(name), p.db.indexes(name))
        );
    }
    let role = fresh.db.one("roles", doc! { "name": "admin", "level": 9, "old": null });
    let ann = fresh.db.one("people", doc! { "role": role.get("_id"), "at": { "$gte": began } });
    assert_eq!(fresh.db.count("posts", doc! { "author": ann.get("_id") }), 1);
    assert_eq!((fresh.db.count("roles", doc! {}), fresh.db.count("names", doc! {})), (1, 1));

    // As after a run that was killed at its very end.
    fresh.db.delete("migrations", doc! { "group": "g" });
    let hashes = |p: &Project| ["values", "roles", "people", "posts"].map(|name| bytes(p, name));
    let before = hashes(&fresh);
    p.ok(&format!("patch apply g 2.squashed {at_fresh}"));
    assert_eq!(hashes(&fresh), before);
}

#[test]
fn the_driver_keeps_the_types_too_and_a_person_is_asked() {
    let (p, scratch) = (Project::new(), Project::on(Mongod::shared_standalone()));
    let classes = "Double, Long, Decimal128, ObjectId, UUID, Binary, BSONRegExp, Timestamp, Code, MinKey";
    p.write(
        "1.mjs",
        format!("import {{ {classes} }} from 'mongodb';\nexport const up = (db) => db.collection('values').insertOne({VALUES});"),
    );
    p.ok("sync");
    let mut terminal =
        Terminal::start(&mut p.command(&format!("squash --to . --scratch-db {}", scratch.uri())));
    terminal.wait_for("Type `yes` to delete 1 script");
    assert!(terminal.screen().contains("delete    migrations/1.mjs") && !p.path("1.squashed.mjs").exists());
    terminal.type_line("yes");
    terminal.finish("Done", 0);
    assert_eq!((p.path("1.mjs").exists(), scratch.db.collections().len()), (false, 0));
    p.ok(&format!("sync --db {}", scratch.uri()));
    assert_eq!(bytes(&scratch, "values"), bytes(&p, "values"));
}

#[test]
fn code_that_reaches_outside_is_named() {
    let p = Project::new();
    p.configure(json!({ "environments": { "dev": {} } }));
    p.write("../settings.json", "{}");
    p.write("_lib/key.js", "exports.key = () => process.env.KEY;");
    p.write("_lib/outer.js", "module.exports = require('./key');");
    p.write("init/admin.js", "db.admins.insertOne({ password: __env.PASSWORD })");
    let scripts = [
        (
            "a.js",
            "const { key } = require('./_lib/outer'); exports.up = () => key();".into(),
            "reads `process.env`",
        ),
        ("g/1.js", once("const { KEY } = __env"), "reads `__env`"),
        ("g/2.js", once("globalThis['process'].env.KEY"), "reads `process.env`"),
        (
            "g/3.js",
            format!("import {{ readFile as r }} from 'node:fs/promises';\n{}", once("r('a')")),
            "reads a file",
        ),
        ("g/4.js", once("load('a.js')"), "reads a file"),
        ("g/5.js", once("require('../../settings.json')"), "reads the file ../../settings.json"),
        ("g/6.js", once("miri.environment"), "reads `miri.environment`"),
        ("g/7.js", once("1") + "export const environments = ['dev'];", "is for some environments only"),
        ("g/8.js", once("db.runCommand({ createRole: 'r' })"), "changes the server with `createRole`"),
        ("g/9.js", once("db.getSiblingDB('other').a.insertOne({})"), "works on the database other"),
        (
            "g/10.js",
            once("db.admins.updateMany({}, { $set: { a: 1 } })"),
            "works on admins, which init/admin.js fills",
        ),
    ];
    scripts.iter().for_each(|(name, code, _)| p.write(name, code));
    let harmless = "const fs = 1; process.stdout.write('__env' + fs); db.admins.createIndex({ process: 1 })";
    p.write("g/11.js", once(harmless).replace("down = () => {}", "down = () => __env.KEY"));
    let ran = p.run("squash --to g --yes").exits(2).lacks("g/11.js");
    for (name, _, why) in scripts {
        assert!(
            ran.stderr.contains(&format!("{name} {why}")) && p.path(name).exists(),
            "{name}: {}",
            ran.stderr
        );
    }
}

#[test]
fn nothing_changes_without_a_steady_result_a_proof_and_consent() {
    let p = project_with(&["a"]);
    let run = |words: &str| Ran::of(squash(&p, words).env("API_KEY", "hunter2-hunter2"));
    p.write("g/b.js", once("db.keys.insertOne({ key: Math.random().toString(36) })"));
    run("--to g --yes").exits(2).has("g/b.js: two replays differ in keys.key");

    p.write("g/b.js", once("db.keys.insertOne({ key: eval('process').env.API_KEY })"));
    run("--to g --yes")
        .exits(2)
        .has("g/b.js: keys.key holds the value of the variable API_KEY")
        .lacks("hunter2");

    p.remove("g/b.js");
    p.write("h/spy.js", once("db.seen.insertOne({ _id: db.migrations.countDocuments() })"));
    run("--to g --yes").exits(2).has("would not end the same").has("seen._id");

    p.remove("h");
    run("--to g").exits(2).has("delete    migrations/g/a.js").has("pass --yes");
    assert_eq!((project::files_under(&p.path("g")), p.db.collections().len()), (vec![p.path("g/a.js")], 0));
}
