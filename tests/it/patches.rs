//! What a patch may contain, and what counts as its success.

use crate::rig::{project::summarise, *};

const REST: &str = "export const test = () => 1; export const down = () => {};";

#[test]
fn every_way_to_export_runs() {
    let p = Project::new();
    let forms = [
        "export const test = () => 1, up = () => NOTE, down = () => {};",
        "export function test() { return 1 } export async function up() { await NOTE } export function down() {}",
        "export { t as test, u as up, d as down }; const t = () => 1, u = () => NOTE, d = () => {};",
        "export default { test() { return 1 }, async up() { this.note() }, down: () => {}, note() { NOTE } };",
        "module.exports = { test: () => 1, up: function () { NOTE }, down() {} };",
        "'use strict'; exports.test = () => 1; exports.up = () => NOTE; module.exports.down = () => {};",
        "const patch = { test: () => 1, up() { if (patch.test()) NOTE }, down() {} }; export default patch;",
        "Object.defineProperty(exports, '__esModule', { value: true }); exports.up = exports.test = void 0;
         exports.test = () => 1; exports.up = exports.down = () => { (0, exports.test)(); NOTE };",
        "export * from '../_lib/whole.js';",
    ];
    p.write("_lib/whole.js", format!("{REST} export const up = () => db.log.insertOne({{ did: '8' }});"));
    for (number, form) in forms.iter().enumerate() {
        p.write(
            &format!("g/{number}.js"),
            form.replace("NOTE", &format!("db.log.insertOne({{ did: '{number}' }})")),
        );
    }
    p.ok("sync");
    assert_eq!(p.log(), "0, 1, 2, 3, 4, 5, 6, 7, 8");
    p.remove("g");
    p.ok("sync --prune");
    assert_eq!(p.db.count("migrations", doc! {}), 0);
}

#[test]
fn patches_are_mongosh_code_with_scopes_of_their_own() {
    let p = Project::new();
    p.db.insert("users", [doc! { "n": 1 }, doc! { "n": 2 }]);
    let other = format!("{}_other", p.db.name());
    let note = "const note = (did) => db.log.insertOne({ did: String(did) });";
    p.write("g/1.js", format!("{REST} {note} const K = 'one'; export const up = () => {{ note(K); note(db.users.countDocuments({{}}) + 1); for (const u of db.users.find()) note(u.n); }};"));
    p.write("g/2.js", format!("{REST} {note} const K = await db.users.countDocuments(); export const up = async () => {{ await note(K); db.users.find().forEach((u) => note(-u.n)); }};"));
    p.write(
        "g/3.js",
        format!("{REST} {note} db = db.getSiblingDB('{other}'); export const up = () => note('moved');"),
    );
    p.write(
        "g/4.js",
        format!("{REST} {note} var db = db.getSiblingDB('{other}'); export const up = () => note('var');"),
    );
    p.write("g/5.js", format!("{REST} {note} export const up = () => {{ use('{other}'); note('use'); }};"));
    p.write("g/6.js", format!("{REST} {note} export const up = async () => {{ try {{ return db.users.insertOne({{ _id: [] }}); }} catch {{ return note('caught'); }} }};"));
    if has_mongosh_2_0() {
        p.edit("g/1.js", "find())", "find().toArray())");
    }
    p.ok("sync");
    assert_eq!(p.log(), "one, 3, 1, 2, 2, -1, -2, caught");
    assert_eq!(p.db.sibling(&other).count("log", doc! {}), 3);
}

#[test]
fn test_must_return_a_count() {
    let p = Project::new();
    let cases = [
        ("0", "0"),
        ("Long(7)", "7"),
        ("9n", "9"),
        ("NumberInt(2)", "2"),
        ("undefined", "returned undefined"),
        ("NaN", "returned NaN"),
        ("true", "returned true"),
        ("-1", "returned -1"),
        ("'3'", "returned '3'"),
        ("0.5", "returned 0.5"),
        ("db.users.find()", "returned a cursor"),
    ];
    for (number, (value, _)) in cases.iter().enumerate() {
        p.write(
            &format!("g/{number}.js"),
            format!("export const test = () => {value}, up = () => {{}}, down = up;"),
        );
    }
    let status = p.run("status --json").exits(1).json();
    for (row, (_, expected)) in status["patches"].as_array().unwrap().iter().zip(cases) {
        let shown = row["error"].as_str().map_or(row["remaining"].to_string(), String::from);
        assert!(shown == expected || expected.starts_with("returned") && shown.contains(expected), "{row}");
    }
}

#[test]
fn only_the_workers_word_is_success() {
    let p = Project::new();
    for (body, message) in [
        ("quit(0)", "the script called quit(0)"),
        ("try { process.exit(0) } catch {}", "process.exit(0)"),
        ("Promise.reject(new Error('nobody waits'))", "nobody waits"),
        ("print('{\"reply\":{}}'); throw 'text'", "the script threw 'text'"),
        ("return new Promise(() => setTimeout(() => { throw new Error('late') }))", "late"),
        (
            "const s = db.getMongo().startSession(); s.startTransaction(); s.getDatabase(db.getName()).t.insertOne({})",
            "transaction was left open",
        ),
    ] {
        p.write("g/a.js", format!("{REST} export const up = () => {{ {body} }};"));
        p.run("sync").exits(1).has("g/a.js failed in up()").has(message);
        assert_eq!((p.statuses(), p.db.count("migrations", doc! {})), ("a Failed".into(), 0));
    }
}

#[test]
fn unawaited_writes_end_before_the_patch_is_recorded() {
    let p = Project::new();
    let body = "[1, 2, 3].forEach(async (n) => { await sleep(50); await db.first.insertOne({ _id: n }); await db.second.insertOne({ _id: n }); })";
    p.write("g/a.js", format!("export const test = () => 3 - db.second.countDocuments(), down = () => {{}}; export const up = () => {{ {body} }};"));
    p.write("g/b.js", format!("{REST} export const up = () => {{ setInterval(() => {{}}, 1000); db.runCommand({{ insert: 'first', documents: [{{ _id: 1 }}] }}); }};"));
    p.write("g/c.js", format!("{REST} export const up = () => {{ {body} }};"));
    p.run("sync")
        .exits(1)
        .has("test() 3 → 0")
        .has("warning: g/b.js: a command returned writeErrors")
        .has("warning: g/b.js: a timer was left open")
        .has("g/c.js failed in up(): MongoServerError: E11000");
    assert_eq!(p.statuses(), "a Ok, b Ok, c Failed");
}

#[test]
fn output_arrives_as_it_happens_and_stays_off_stdout() {
    let p = Project::new();
    p.write("g/a.js", format!("{REST} export const up = () => {{ print('héllo'); console.log('{{}}'); while (!db.go.findOne()) sleep(20); }};"));
    let mut run = p.start("sync --json");
    run.wait_for("héllo\n");
    p.db.insert("go", [doc! {}]);
    assert_eq!(run.finish().ok().json()["steps"][0]["action"], "apply");
}

#[test]
fn helpers_typescript_json_and_packages_load() {
    let p = Project::new();
    p.write("../node_modules/shout/index.js", "module.exports = (text) => text.toUpperCase();");
    p.write(
        "../node_modules/modern/package.json",
        r#"{ "type": "module", "exports": { "import": "./m.js" } }"#,
    );
    p.write("../node_modules/modern/m.js", "export const word = await Promise.resolve('esm');");
    p.write("_lib/data.json", "{ \"tag\": \"json\", // a comment\n \"other\": 1 }");
    p.write("_lib/count.js", "const seen = db.users.countDocuments(); module.exports = { next: () => db.users.countDocuments() + seen + 1 };");
    p.write(
        "_lib/even.ts",
        "import { odd } from './odd.js'; export const even = (n: number): boolean => n === 0 || odd(n - 1);",
    );
    p.write(
        "_lib/odd.ts",
        "import { even } from './even'; export function odd(n: number) { return n !== 0 && even(n - 1); }",
    );
    p.write(
        "g/a.ts",
        "import type { Missing } from './nowhere'; import data from '../_lib/data.json' with { type: 'json' };
         import * as parity from '../_lib/even'; import shout from 'shout'; import { word } from 'modern'; import { basename } from 'node:path';
         enum Level { Low, High }
         export const test = (): number => 1; export const down = () => {};
         export const up = () => { const { next } = require('../_lib/count');
           db.log.insertOne({ did: [data.tag, next(), parity.even(4), shout('x' as string), word, Level[1], basename(__filename)].join() }); };",
    );
    p.ok("sync");
    assert_eq!(p.log(), "json,1,true,X,esm,High,a.ts");
    p.edit("_lib/data.json", "1", "2");
    p.edit("_lib/odd.ts", "n: number", "n: any");
    assert_eq!(summarise(&p.json("status --no-test")), "a.ts Ok");
    p.edit("_lib/odd.ts", "n - 1", "n - 3");
    assert_eq!(p.statuses(), "a.ts Changed");
    p.ok("patch diff").has("+function odd(n: any) { return n !== 0 && even(n - 3); }");
}

#[test]
fn the_code_that_runs_behaves_as_its_source() {
    let p = Project::new();
    p.write(
        "_lib/callable.js",
        "exports = module.exports = function () {}; exports.n = 5; exports.get = () => exports.n;",
    );
    p.write("_lib/compiled.js", "exports.__esModule = true; exports.default = { a: 1 };");
    p.write("_lib/live.js", "export let n = 0; export const bump = () => { n += 1; }; let a = { x: 1 }; a = { x: 2 }; export default a;");
    p.write("_lib/all.js", "export * from './live.js';");
    let note = "[rules, eval('K'), callable.get(), compiled.a, n, replaced.x].join()";
    p.write(
        "g/a.ts",
        format!(
            "import callable from '../_lib/callable.js'; import compiled from '../_lib/compiled.js';
 import replaced from '../_lib/live.js'; import {{ n, bump }} from '../_lib/all.js';
 const K = 'k', rules = []; class Rule {{ constructor(x) {{ rules.push(x); }} }} const unread = new Rule('r');
 {REST} export const up = () => {{ bump(); db.log.insertOne({{ did: {note} }}); }};"
        ),
    );
    p.ok("sync");
    assert_eq!(p.log(), "r,k,5,1,1,2");
    p.edit("g/a.ts", "n, bump }", "n, bumb as bump }");
    p.run("sync").exits(2).has("`../_lib/all.js` does not export `bumb`");
}

#[test]
fn the_old_version_stays_if_the_new_cannot_be_loaded() {
    let p = Project::with(&["a"]);
    p.ok("sync");
    for (top, message) in [
        ("const x = { __proto__: 1, __proto__: 2 };", "mongosh cannot run this code"),
        ("import x from 'not-installed';", "Cannot find module 'not-installed'"),
        ("const x = __env.NEEDED.trim();", "Cannot read properties of undefined"),
    ] {
        p.write("g/a.js", top.to_owned() + &marker("a").replace("'up a'", "x"));
        p.run("sync").exits(1).has(message).has("was not reverted");
    }
    p.write("g/a.js", "const test = () => 0, upp = test, down = test; module.exports = { test, up, down };");
    p.run("sync").exits(2).has("the export `up` is not a function");
    assert_eq!((p.log(), p.db.count("migrations", doc! {})), ("up a".into(), 1));
}

#[test]
fn plain_scripts_share_their_variables_and_db_with_what_they_load() {
    let p = Project::with(&["a"]);
    let other = p.db.sibling(&format!("{}_tenant", p.db.name()));
    let switch = format!("const db = db.getSiblingDB('{}');", other.name());
    p.write("_lib/seed.js", "count = 5; db.seeds.insertOne({ _id: tenant });");
    p.write("init/1.js", format!("{switch} db.seeds.insertOne({{ _id: 0 }});"));
    p.write(
        "init/2.js",
        format!(
            "'use strict'; {switch} let count; const version = 1, print = 2;
             var tenant; for (tenant = 1; tenant < 3; tenant++) load(__dirname + '/../_lib/seed.js');
             db.seeds.insertOne({{ _id: count }});
             var process = 3, performance = 4;"
        ),
    );
    // That version needs the global itself.
    if has_mongosh_2_0() {
        p.edit("init/2.js", "process = 3, ", "");
    }
    p.write("init/3.js", "if (typeof tenant !== 'undefined' || !process.pid) throw 'leaked';");
    p.edit(
        "g/a.js",
        "export",
        "for (const day of [new Date(2020, 01, 09)]) print(day.getMonth(), day.getDate()); export",
    );
    p.ok("sync").has("1 9");
    assert_eq!(
        (other.all("seeds"), p.log()),
        ([0, 1, 2, 5].map(|id| doc! { "_id": id }).to_vec(), "up a".into())
    );
}

#[test]
fn timers_neither_hang_a_step_nor_lose_writes_in_silence() {
    let p = Project::new();
    p.db.insert("c", [doc! {}]);
    for (name, body) in [
        ("a", "setInterval(() => db.c.findOne({ $where: 'sleep(200) || true' }), 20); sleep(100);"),
        (
            "b",
            "[1, 2].forEach(async (n) => { await require('timers/promises').setTimeout(100); db.late.insertOne({ n }); });",
        ),
        ("c", "setTimeout(() => db.late.insertOne({}), 600000);"),
    ] {
        p.write(&format!("init/{name}.js"), body);
    }
    p.ok("sync")
        .has("init/a.js: a timer was left open")
        .lacks("init/b.js: a timer")
        .has("init/c.js: a timer was left open");
    assert_eq!(p.db.count("late", doc! {}), 2);
}

#[test]
fn work_that_nobody_awaits_ends_inside_its_own_step() {
    let p = Project::new();
    p.write(
        "init/1.js",
        "const hash = require('util').promisify(require('crypto').pbkdf2);
         ['hashed'].forEach(async (did) => { await hash('pw', did, 300000, 32, 'sha512'); db.log.insertOne({ did }); });",
    );
    p.write(
        "init/2.js",
        "setInterval(async () => { await db.log.findOne(); await sleep(20); }, 5);
         require('child_process').exec('sleep 0.3', () => db.log.insertOne({ did: 'child' }));",
    );
    p.write("init/2a.js", "const limit = async () => new Promise((go) => setTimeout(go, 600000)); await Promise.race([1, limit()]);");
    p.write(
        "init/3.js",
        "(async function () { await new Promise((go) => setTimeout(go, 2500)); throw 'late'; })();",
    );
    let thrown = if has_mongosh_2_0() { "Error: late" } else { "the script threw 'late'" };
    p.run("sync").exits(1).has(&format!("init/3.js failed: {thrown}")).lacks("has not ended");
    assert_eq!((p.log(), p.statuses()), ("hashed, child".into(), "1 Ok, 2 Ok, 2a Ok, 3 Failed".into()));
}
