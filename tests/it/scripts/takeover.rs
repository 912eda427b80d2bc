//! What `miri import migrate-mongo` makes of a config.

use super::foreign;
use crate::rig::{project::repository, *};

fn written(p: &Project) -> Value {
    serde_json::from_str(&p.read("../.mirirc")).unwrap()
}

fn with_config(packages: &[&str], name: &str, text: &str) -> Project {
    let p = foreign(packages);
    let text = text.replace("27017", &p.port.to_string()).replace("shop", p.db.name());
    p.write(&format!("../migrate-mongo-config.{name}"), text);
    p.write("1.js", "exports.up = (db) => db.collection('log').insertOne({ did: 'up' });");
    p
}

#[test]
fn variables_stay_variables() {
    for (ending, config, expected) in [
        (
            "js",
            "const { HOST = '127.0.0.1', PORT, STAGE } = process.env;
             module.exports = { migrationsDir: process.env.DIR ?? './migrations', mongodb: {
               url: process.env.MONGO_URL || `mongodb://${HOST}:${Number(PORT) || 27017}`,
               databaseName: `shop${STAGE ? `_${STAGE}` : ''}`, options: { appName: process.env.APP || 'app' } } };",
            json!({
                "db": "${MONGO_URL:-mongodb://${HOST:-127.0.0.1}:${PORT:-27017}}",
                "databaseName": "shop${STAGE:+_${STAGE}}",
                "migrations": "${DIR:-migrations}",
            }),
        ),
        (
            "mjs",
            "import { login } from './login.mjs';
             console.log('loading');
             export default { mongodb: { url: `mongodb://${login}${process.env.SET}:27017/shop`, options: { appName: process.env.APP || 'app' } } };",
            json!({ "db": "mongodb://${DB_USER:+${DB_PASS:+${DB_USER}:${encoded:DB_PASS}@}}${SET}:27017/shop?appName=${APP:-app}" }),
        ),
        (
            "ts",
            "const url: string = process.env.SET_URL || 'mongodb://dev:hunter2@localhost/dev';
             export default { mongodb: { url, databaseName: new URL(url).pathname.slice(1) } };",
            json!({ "db": "${SET_URL:-mongodb://dev:${MONGODB_PASSWORD}@localhost/dev}", "databaseName": null }),
        ),
    ] {
        let p = with_config(&["mongodb"], ending, config);
        p.write(
            "../login.mjs",
            "const { DB_USER, DB_PASS } = process.env;
             export const login = DB_USER && DB_PASS ? `${DB_USER}:${encodeURIComponent(DB_PASS)}@` : '';",
        );
        let run = |words| Ran::of(p.command(words).env("SET", "127.0.0.1").env("SET_URL", p.uri())).ok();
        let said = run("import migrate-mongo").text();
        assert!(said.matches("loading").count() < 2 && (ending == "js" || !said.contains("warning")), "{said}");
        for (key, value) in expected.as_object().unwrap() {
            let value = value.as_str().map(|text| text.replace("27017", &p.port.to_string()).replace("shop", p.db.name()));
            assert_eq!(written(&p)[key], json!(value), "{ending}: {said}");
        }
        run("sync");
        assert_eq!(p.log(), "up");
    }
}

#[test]
fn a_dotenv_file_is_expanded_if_the_config_expanded_it() {
    let config = "require('dotenv-expand').expand(require('dotenv').config({ path: `.env.${process.env.STAGE || 'dev'}` }));
                  module.exports = { mongodb: { url: process.env.URL } };";
    let p = with_config(&["mongodb", "dotenv", "dotenv-expand"], "js", config);
    p.write(
        "../.env.dev",
        format!("HOST=127.0.0.1\nURL=mongodb://${{HOST}}:{}/${{NAME:-{}}}", p.port, p.db.name()),
    );
    p.ok("import migrate-mongo").lacks("warning");
    assert_eq!([&written(&p)["db"], &written(&p)["envFile"]], ["${URL}", ".env.${STAGE:-dev}"]);
    p.ok("sync");
    assert_eq!(p.log(), "up");
    let elsewhere = Ran::of(p.command("status --json").env("NAME", "other")).ok().json();
    assert_eq!(elsewhere["target"]["database"], "other");
}

#[test]
fn a_variable_that_miri_would_see_otherwise_is_not_trusted() {
    let config = "require('dotenv').config({ override: true }); module.exports = { mongodb: { url: process.env.URL } };";
    let p = with_config(&["mongodb", "dotenv"], "js", config);
    p.write("../.env", format!("URL={}", p.uri()));
    let run = |words| Ran::of(p.command(words).env("URL", format!("{}_other", p.uri()))).ok();
    run("import migrate-mongo").has("the config reads URL");
    run("sync");
    assert_eq!(p.log(), "up");
}

#[test]
fn a_login_in_the_options_keeps_its_variables() {
    let p = Project::on(Mongod::shared_with_auth());
    p.remove("../.mirirc");
    let auth = "{ username: process.env.WHO || 'root', password: process.env.PASS || 'root' }";
    let mongodb = format!(
        "url: 'mongodb://127.0.0.1:{}', databaseName: '{}', options: {{ auth: {auth} }}",
        p.port,
        p.db.name()
    );
    p.write("../migrate-mongo-config.js", format!("module.exports = {{ mongodb: {{ {mongodb} }} }};"));
    p.ok("import migrate-mongo").has("MONGODB_PASSWORD stands for");
    assert_eq!(
        [&written(&p)["username"], &written(&p)["password"]],
        ["${WHO:-root}", "${PASS:-${MONGODB_PASSWORD}}"]
    );
    Ran::of(p.command("status").env("PASS", "root")).ok();
}

#[test]
fn the_clients_own_database_stays_the_urls() {
    let config = "module.exports = { changelogCollectionName: 'changelog', lockTtl: 0,
                    mongodb: { url: 'mongodb://127.0.0.1:27017/shop_url', databaseName: 'shop' } };";
    for packages in [&["mongodb"][..], &[]] {
        let p = with_config(packages, "js", config);
        let script =
            "exports.up = (db, client) => db.collection('log').insertOne({ did: client.db().databaseName });";
        p.write("1.js", script);
        Ran::of(p.program(repository("node_modules/.bin/migrate-mongo")).arg("up")).ok();
        let theirs = p.log();
        p.ok("import migrate-mongo");
        p.write("2.js", script);
        p.ok("sync");
        assert_eq!([p.log(), theirs], [0; 2].map(|_| format!("{}_url", p.db.name())));

        p.configure(json!({ "clientUsesUriDatabase": false }));
        p.write("3.js", script);
        p.ok("sync");
        assert_eq!(p.log(), p.db.name());
    }
}

#[test]
fn only_a_missing_package_is_put_down_to_one() {
    let p = with_config(&["mongodb"], "js", "require('absent');");
    p.run("import migrate-mongo").exits(2).has("install the packages that it loads");
    for broken in ["require('./dist/config');", "throw new Error('set STAGE');"] {
        p.write("../migrate-mongo-config.js", broken);
        p.run("import migrate-mongo").exits(2).has("cannot evaluate").lacks("install");
    }
}
