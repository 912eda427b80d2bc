//! Imports resolve as in the user's editor.

use super::only_test;
use crate::rig::*;

/// With aliases, a package that an alias also names, and a workspace package in TypeScript.
fn workspace() -> Project {
    let p = Project::new();
    p.write(
        "../base.json",
        r#"{ "compilerOptions": { "paths": { "@/*": ["./src/*"], "plain": ["./src/shared"] } } }"#,
    );
    p.write("../tsconfig.json", "{ \"extends\": \"./base.json\", /* as tsc writes it */ }");
    p.write("jsconfig.json", "{}");
    p.write("../src/shared.ts", "import { one } from '@/one';\nexport const v: number = one + 1;");
    p.write("../src/one/index.js", "exports.one = 1;");
    p.write("../node_modules/plain/index.js", "exports.v = 7;");
    p.write("../packages/typed/package.json", r#"{ "name": "typed", "main": "src/index.ts" }"#);
    p.write("../packages/typed/src/index.ts", "export * from './w.js';\nexport default 4 as number;");
    p.write("../packages/typed/src/w.ts", "enum E { W = 30 }\nexport const w: number = E.W;");
    std::os::unix::fs::symlink("../packages/typed", p.path("../node_modules/typed")).unwrap();
    p
}

#[test]
fn aliases_and_typescript_packages_work_in_every_kind_of_script() {
    let p = workspace();
    let imports =
        "import { v } from '@/shared'; import four, { w } from 'typed'; import { v as seven } from 'plain';";
    let note = "db.collection('log').insertOne({ did: String(v + w + four + seven) })";
    let requires = "const { v } = require('@/shared'), { w, default: four } = require('typed'), seven = require('plain').v;";
    p.write("a.ts", format!("{imports} export const up = (db: any) => {note};"));
    p.write("b.mjs", format!("{imports} export const up = (db) => {note};"));
    p.write("c.js", format!("{requires} exports.up = (db) => {note};"));
    let note = note.replace("collection", "getCollection");
    p.write("init/d.js", format!("{requires} {note};"));
    p.write("g/e.js", format!("{imports} export const test = () => v - db.done.countDocuments(), up = () => {note}, down = () => {{}};"));
    p.ok("check");
    assert_eq!((p.ok("sync").stderr, p.log()), ("".into(), "43, 43, 43, 43, 43".into()));

    p.edit("../packages/typed/src/w.ts", "30", "31");
    assert!(!p.statuses().contains("Changed"));
    p.edit("../src/one/index.js", "1", "2");
    assert!(p.statuses().contains("e Changed"));
}

#[test]
fn an_imported_config_may_use_them() {
    let p = workspace();
    p.remove("../.mirirc");
    let config = format!(
        "import {{ v }} from '@/shared'; import {{ w }} from 'typed';
         export default {{ mongodb: {{ url: '{}' }}, changelogCollectionName: `log${{v + w}}` }};",
        p.uri()
    );
    p.write("../migrate-mongo-config.ts", config);
    p.ok("import migrate-mongo");
    assert!(p.read("../.mirirc").contains("log32"));
}

#[test]
fn a_record_from_before_aliases_were_followed_is_not_changed() {
    let p = Project::new();
    p.write("../src/shared.js", "exports.v = 1;");
    p.write("g/a.js", "export const test = () => 0, up = () => require('@/shared').v, down = () => {};");
    p.ok("baseline");
    p.write("../jsconfig.json", r#"{ "compilerOptions": { "paths": { "@/*": ["./src/*"] } } }"#);
    assert_eq!(p.statuses(), "a Updated");
}

#[test]
fn check_reports_an_import_that_will_not_resolve() {
    let p = workspace();
    p.write(
        "g/a.js",
        only_test("import '@/none'; import 'fs'; import 'node:test';", "db.c.count(require('absent'))"),
    );
    p.write("b.js", "require('mongodb'); require('./gone'); exports.up = () => {};");
    let findings = p.run("check --json").exits(3).json()["findings"].as_array().unwrap().clone();
    let messages: Vec<&str> = findings.iter().map(|finding| finding["message"].as_str().unwrap()).collect();
    assert_eq!(messages, ["cannot find `./gone`", "cannot find `@/none`", "cannot find `absent`"]);
}
