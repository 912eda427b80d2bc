//! Driver-style scripts, beside the real migrate-mongo.

use std::os::unix::fs::symlink;

use crate::rig::{project::repository, *};

#[derive(Clone, Copy, PartialEq)]
enum Style {
    CommonJs,
    Esm,
}

/// The same three migrations in either module style. `9-` sorts after `10-`, as in migrate-mongo.
fn project(style: Style, with_driver: bool) -> Project {
    let p = Project::new();
    let import = |names: &str, from: &str| match style {
        Style::CommonJs => format!("const {names} = require('{from}');\n"),
        Style::Esm => format!("import {names} from '{from}';\n"),
    };
    let export = if style == Style::Esm { "export default" } else { "module.exports =" };
    let package = json!({ "type": if style == Style::Esm { "module" } else { "commonjs" }, "imports": { "#tag": "./lib/tag.cjs" } });
    p.write("../package.json", package.to_string());
    p.write("../lib/tag.cjs", "module.exports = 'tagged';");
    p.write("../.env", format!("SHOP_URL={}\n", p.uri()));
    let config = "{ mongodb: { url: process.env.SHOP_URL, options: { useNewUrlParser: true } }, migrationsDir: 'migrations', \
                  changelogCollectionName: 'changelog', lockCollectionName: 'changelog_lock', lockTtl: 0 };";
    p.write(
        "../migrate-mongo-config.js",
        format!("{}dotenv.config();\n{export} {config}", import("dotenv", "dotenv")),
    );
    p.write("../node_modules/.keep", "");
    for package in ["dotenv", "mongodb"].into_iter().take(1 + usize::from(with_driver)) {
        symlink(repository("node_modules").join(package), p.path("../node_modules").join(package)).unwrap();
    }
    p.write("sample-migration.js", format!("{export} {{ up() {{ throw 1; }} }};"));
    p.write(
        "10-seed.js",
        format!(
            "{}{}{export} {{
               async up(db) {{ await db.collection('users').insertOne({{ _id: new ObjectId('{}'), n: Long.fromInt(1), tag }}); }},
               async down(db) {{ await db.collection('users').deleteMany({{}}); }} }};",
            import("{ ObjectId, Long }", "mongodb"),
            import("tag", "#tag"),
            "a".repeat(24)
        ),
    );
    p.write(
        "11-rules.js",
        format!(
            "{}{export} {{
               async up(db) {{
                 await db.collection('users').createIndex({{ tag: 1 }}, {{ unique: true, name: tag }});
                 await db.command({{ collMod: 'users', validator: {{ n: {{ $gt: 0 }} }} }}); }},
               async down(db) {{ await db.collection('users').dropIndex(tag); await db.command({{ collMod: 'users', validator: {{}} }}); }} }};",
            import("tag", "../lib/tag.cjs")
        ),
    );
    let change = |by: i32| {
        format!(
            "const session = client.startSession();
             await session.withTransaction(() => db.collection('users').updateMany({{}}, {{ $inc: {{ n: {by} }} }}, {{ session }}));
             await session.endSession();"
        )
    };
    p.write(
        "9-count.js",
        format!(
            "{export} {{ async up(db, client) {{ {} }}, async down(db, client) {{ {} }} }};",
            change(1),
            change(-1)
        ),
    );
    p
}

fn migrate_mongo(p: &Project, words: &str) {
    Ran::of(p.program(repository("node_modules/.bin/migrate-mongo")).args(words.split(' '))).ok();
}

fn state(p: &Project) -> (Vec<Document>, Vec<Document>, Document) {
    (p.db.all("users"), p.db.indexes("users"), p.db.options("users"))
}

fn same_as_migrate_mongo(style: Style) {
    let theirs = project(style, true);
    let ours = [project(style, true), project(style, false)];
    for (their_words, our_words, users) in
        [("up", "sync", 1), ("down", "rollback", 1), ("down --block", "rollback --last-run", 0)]
    {
        migrate_mongo(&theirs, their_words);
        assert_eq!(theirs.db.count("users", doc! {}), users);
        for p in &ours {
            p.ok(our_words);
            assert_eq!(state(p), state(&theirs), "after {our_words}");
        }
    }
}

#[test]
fn common_js_gives_the_same_data_with_and_without_the_projects_driver() {
    same_as_migrate_mongo(Style::CommonJs);
}

#[test]
fn es_modules_give_the_same_data_with_and_without_the_projects_driver() {
    same_as_migrate_mongo(Style::Esm);
}

#[test]
fn after_an_import_only_the_other_half_runs() {
    for style in [Style::CommonJs, Style::Esm] {
        let p = project(style, true);
        let last = p.read("9-count.js");
        p.remove("9-count.js");
        migrate_mongo(&p, "up");
        p.write("9-count.js", last);
        let changelog = p.db.all("changelog");
        p.run("sync").exits(2).has("miri import migrate-mongo");

        p.remove("../.mirirc");
        p.ok("import migrate-mongo --dry-run").has("record    ./11-rules.js");
        assert!(!p.path("../.mirirc").exists() && p.db.all("migrations").is_empty());
        p.ok("import migrate-mongo");
        assert!(p.read("../.mirirc").contains(r#""db": "${SHOP_URL}""#));
        let record = p.db.one("migrations", doc! { "name": "11-rules.js", "order": 2 });
        assert_eq!(record.get("appliedAt"), changelog[1].get("appliedAt"));
        assert_eq!(p.json("rollback --last-run --dry-run")["steps"].as_array().unwrap().len(), 2);
        assert_eq!(p.json("sync")["steps"][0]["name"], "9-count.js");
        assert_eq!(p.db.count("users", doc! { "n": 2 }), 1);

        // The changelog still lists what miri rolls back; a repeated import must not bring it back.
        p.ok("rollback --steps 2");
        p.ok("import migrate-mongo").has("Nothing to do");
        assert_eq!(p.statuses(), "10-seed Ok, 11-rules New, 9-count New");
        p.ok("sync --dry-run");
        assert_eq!(p.db.all("changelog"), changelog);
    }
}

#[test]
fn an_import_keeps_the_password_out_of_the_config_and_honours_file_hashes() {
    let p = Project::on(Mongod::shared_with_auth());
    p.remove("../.mirirc");
    let config = json!({
        "mongodb": { "url": format!("mongodb://root:root@127.0.0.1:{}", p.port), "databaseName": p.db.name() },
        "migrationsDir": "migrations", "changelogCollectionName": "applied", "lockTtl": 0, "useFileHash": true,
    });
    p.write("../conf.cjs", format!("module.exports = {config};"));
    ["a", "b"].iter().for_each(|tag| {
        p.write(
            &format!("{tag}.js"),
            format!("exports.up = (db) => db.collection('log').insertOne({{ did: '{tag}1' }});"),
        )
    });
    migrate_mongo(&p, "up -f conf.cjs");
    p.edit("b.js", "b1", "b2");
    p.ok("import migrate-mongo --file conf.cjs").has("./b.js was edited since it ran");
    assert!(p.read("../.mirirc").contains("mongodb://root:${MONGODB_PASSWORD}@"));
    let sync = || Ran::of(p.command("sync").env("MONGODB_PASSWORD", "root")).ok();
    sync();
    p.edit("a.js", "a1", "a2");
    sync();
    assert_eq!(p.log(), "a1, b1, b2, a2");
}

#[test]
fn the_state_of_the_two_older_tools_is_imported() {
    let p = Project::new();
    let script = |tag: &str| {
        format!(
            "exports.up = function (db, next) {{ db.collection('log').insertOne({{ did: '{tag}' }}).then(() => next(), next); }};"
        )
    };
    for name in ["0005-old", "0010-new", "1450107140857-users", "1450107140999-undone"] {
        p.write(&format!("{name}.js"), script(name));
    }
    let at = mongodb::bson::DateTime::from_millis;
    let theirs = [
        doc! { "num": 5, "name": "0005-old", "executed": at(5) },
        doc! { "name": "users", "createdAt": at(1_450_107_140_857), "state": "up" },
        doc! { "name": "undone", "createdAt": at(1_450_107_140_999), "state": "down" },
    ];
    p.db.insert("migrations", theirs);
    for tool in ["migrate-mongoose", "mongo-migrate"] {
        p.run("sync").exits(2).has(&format!("miri import {tool}`"));
        p.ok(&format!("import {tool}"));
    }
    p.ok("sync");
    assert_eq!(
        (p.log(), p.db.count("migrations", doc! { "group": null })),
        ("0010-new, 1450107140999-undone".into(), 3)
    );
}

#[test]
fn every_file_form_and_signature_runs_before_the_groups_and_through_the_tunnel() {
    let p = Project::with(&["a"]);
    let _bastion = crate::tunnels::through_bastion(&p, "", "plain");
    let note = |did: &str| format!("db.collection('log').insertOne({{ did: {did} }})");
    p.write("_lib/word.ts", "export const word = (): string => 'typed';");
    p.write("_lib/old.ts", "const word: string = 'required'; module.exports = { word };");
    for (name, text) in [
        (
            "1.cjs",
            format!(
                "exports.up = (db) => {};",
                note("require('path').basename(__dirname) + process.env.PLAIN")
            ),
        ),
        ("2.mjs", format!("const word = await 'esm'; export const up = (db) => {};", note("word"))),
        (
            "3.ts",
            format!(
                "import {{ Db }} from 'mongodb'; import {{ word }} from './_lib/word'; export const up = (db: Db) => {};",
                note("word() + __filename.slice(-4)")
            ),
        ),
        (
            "4.ts",
            format!("const {{ word }} = require('./_lib/old'); exports.up = (db: any) => {};", note("word")),
        ),
        (
            "5.js",
            format!(
                "exports.up = function (db, client, callback) {{ setTimeout(() => {}.then(() => callback()), 30); }};",
                note("typeof client.startSession")
            ),
        ),
        (
            "6.js",
            format!(
                "export async function up(db, client, {{ logger, dryRun }}) {{ logger.log('logged'); await {}; }}",
                note("`dry ${dryRun}`")
            ),
        ),
        (
            "7.js",
            format!("const make = () => ({{ up: (db) => {} }}); module.exports = make();", note("'made'")),
        ),
    ] {
        p.write(name, text);
    }
    p.write(
        "8.js",
        format!("exports.up = (db) => {};", note("'é'"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    Ran::of(p.command("sync").env("PLAIN", "!")).ok().has("logged");
    assert_eq!(p.log(), "migrations!, esm, typed3.ts, required, function, dry false, made, é, up a");
    p.run("rollback --steps 2").exits(2).has("./8.js has no down()");
    assert_eq!(p.log(), "");
}

#[test]
fn an_edited_script_is_left_alone_and_reverted_by_its_stored_code() {
    let p = Project::new();
    let body = |did: &str| format!("(db) => db.collection('log').insertOne({{ did: '{did}' }})");
    p.write("a.js", format!("exports.up = {}; exports.down = {};", body("up a"), body("down a")));
    p.write("b.mjs", format!("export const up = {}, down = {};", body("up b"), body("down b")));
    p.ok("sync");
    p.edit("a.js", "'up a'", "'edited'");
    p.edit("a.js", "'down a'", "'edited'");
    p.remove("b.mjs");
    assert_eq!(p.tested_statuses(), "a Changed, b.mjs Removed");
    p.ok("sync --degraded --all").has("./a.js is Changed and was left alone");
    p.ok("rollback --steps 2");
    assert_eq!(p.log(), "up a, up b, down b, down a");

    p.write("a.js", "exports.up = async () => {\n  throw new Error('mine');\n};");
    p.run("sync").exits(1).has("./a.js failed in up(): Error: mine").has("at migrations/a.js:2:9");
    p.write("a.js", "exports.up = (db, done) => done(new Error('called back'));");
    p.run("sync").exits(1).has("called back");
}

#[test]
fn an_imported_project_keeps_its_variables_folders_and_ways_to_export() {
    let p = project(Style::CommonJs, true);
    ["10-seed.js", "11-rules.js", "9-count.js"].iter().for_each(|name| p.remove(name));
    p.write("../.env", format!("SHOP_URL=mongodb://127.0.0.1:{}\nSHOP_DB={}\nWHO=pa$s", p.port, p.db.name()));
    p.edit(
        "../migrate-mongo-config.js",
        "options:",
        "databaseName: process.env.SHOP_DB, unused: process.env.UNSET, options:",
    );
    p.edit("../migrate-mongo-config.js", "'changelog',", "'shop_changelog',");
    p.write(
        "helpers/note.js",
        "module.exports = (db) => db.collection('log').insertOne({ did: process.env.WHO });",
    );
    p.write("archive/0.js", "exports.up = () => { throw 1; };");
    p.write("1.js", "Object.assign(module.exports, { up: require('./helpers/note') });");
    migrate_mongo(&p, "up");
    p.run("sync").exits(2).has("says `shop_changelog`");

    p.remove("../.mirirc");
    p.ok("import migrate-mongo")
        .has("the config reads UNSET")
        .has("archive/0.js will not run")
        .lacks("note.js");
    p.write("2.js", "const m = (module.exports = {}); m.up = require('./helpers/note');");
    p.ok("sync");
    assert_eq!(p.log(), "pa$s, pa$s");
    let elsewhere = Ran::of(p.command("status --no-test --json").env("SHOP_DB", "production")).ok().json();
    assert_eq!(elsewhere["target"]["database"], "production");
    assert_eq!(
        p.json(&format!("status --no-test -d {}_flag", p.uri()))["target"]["database"],
        format!("{}_flag", p.db.name())
    );
}

#[test]
fn import_follows_the_configs_own_modules_and_dotenv_file() {
    let p = Project::new();
    p.remove("../.mirirc");
    p.write("../node_modules/.keep", "");
    symlink(repository("node_modules/dotenv"), p.path("../node_modules/dotenv")).unwrap();
    p.write("../.env", format!("SHOP_URL={}_other", p.uri()));
    p.write("../.env.local", format!("SHOP_URL={}", p.uri()));
    p.write(
        "../src/config.js",
        "require('dotenv').config({ path: '.env.local' }); exports.url = process.env.SHOP_URL; exports.stage = process.env.STAGE;",
    );
    p.write(
        "../migrate-mongo-config.js",
        "module.exports = { mongodb: { url: require('./src/config').url } };",
    );
    p.write("1.js", "exports.up = (db) => db.collection('log').insertOne({ did: 'up' });");
    p.ok("import migrate-mongo").has("the config reads STAGE,");
    let written: Value = serde_json::from_str(&p.read("../.mirirc")).unwrap();
    assert_eq!((&written["db"], &written["envFile"]), (&json!("${SHOP_URL}"), &json!(".env.local")));
    p.ok("sync");
    assert_eq!(p.log(), "up");
}
