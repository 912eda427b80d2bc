//! Prompts, warnings, long writes and arguments.

use super::only_test;
use crate::rig::*;

#[test]
fn write_errors_are_kept_and_fail_verify_and_a_prompt_fails_without_a_terminal() {
    let p = Project::new();
    p.write("init/a.js", "db.runCommand({ insert: 'c', documents: [{ _id: 1 }, { _id: 1 }] });");
    p.write("init/b.js", "db.secrets.insertOne({ pwd: passwordPrompt() });");
    p.run("sync --verify").exits(1).has("--verify stopped the run");
    assert_eq!(p.statuses(), "a Failed, b New");
    p.run("sync").exits(1).has("passwordPrompt()").has("init/b.js:1:29");
    assert_eq!((p.statuses(), p.db.count("secrets", doc! {})), ("a Ok, b Failed".into(), 0));
    let last = &p.json("history init a")["history"][1];
    assert!(last["outcome"] == "ok" && last["warnings"][0].to_string().contains("writeErrors"), "{last}");
    p.ok("history").has("warning: a command returned writeErrors");
}

#[test]
fn typescript_runs_in_exec_and_may_declare_a_namespace() {
    let p = Project::new();
    p.write(
        "../r.ts",
        "import type { A } from 'a';\nconst n: number = db.c.countDocuments();\nprint(n + 1, __filename);",
    );
    p.ok("exec r.ts").has("1 /").has("café/r.ts");
    for declared in [
        "declare namespace N { const a: number; function f(): void }",
        "declare namespace N { export const test: number; export function up(): void }",
        "declare namespace N { export const a: 1 } export { N };",
        "declare namespace NodeJS { interface ProcessEnv { A: string } }",
        "declare global { namespace N { export const a: 1 } } declare module 'm' { export default 1; }",
    ] {
        p.write("g/a.ts", only_test(declared, "db.c.countDocuments()"));
        p.ok("check");
        p.write("g/a.ts", only_test("", "db.c.countDocuments()") + declared);
        p.ok("check");
    }
}

#[test]
fn a_long_write_says_what_it_is_doing() {
    let p = Project::new();
    p.db.insert("c", [doc! {}]);
    p.write("init/a.js", "db.c.updateMany({ $where: 'sleep(50000) || true' }, { $set: { n: 1 } });");
    let mut run = p.start("sync");
    run.wait_for("updating c by a scan of the whole collection: ");
    run.ctrl_c();
    run.finish().has(" s so far");
}

#[test]
fn mongosh_2_0_explains_a_failed_for_of() {
    let p = Project::new();
    p.write("g/a.js", only_test("globalThis.version = () => '2.0.2';", "{ for (const doc of {}); }"));
    p.write("g/b.js", only_test("", "{ for (const doc of {}); }"));
    let status = p.run("status --json").json();
    let explains = |row: usize| status["patches"][row]["error"].to_string().contains("cannot walk a cursor");
    assert_eq!([explains(0), explains(1)], [true, has_mongosh_2_0()], "{status}");
}

#[test]
fn nodes_synchronous_hooks_are_preferred() {
    let p = Project::new();
    p.write(
        "init/a.js",
        "{ const Module = require('module'), { registerHooks } = Module;
        Module.register = () => { throw new Error('deprecated'); };
        Module.registerHooks = (hooks) => { print('hooks', typeof hooks.resolve); registerHooks?.(hooks); }; }",
    );
    p.write("b.mjs", "export const up = () => {};");
    p.ok("sync").has("hooks function");
}

#[test]
fn a_login_in_any_argument_is_masked() {
    let p = Project::new();
    for words in [
        "status --env=mongodb://u:SECRET@host",
        "status --json --env=mongodb://u:SE\"@SECRET@host",
        "status --config=mongodb+srv://u:SECRET@host/x",
        "status --ssh-port=mongodb://u:SECRET@host/x --json --all=mongodb://u:SECRET@host",
        "exec https://u:SECRET@host/a.js",
        "xmongodb://u:SECRET@host",
    ] {
        p.run(words).exits(2).lacks("SECRET").has("u:***@host");
    }
}

#[test]
fn an_empty_database_name_warns_unless_it_turns_one_off() {
    let p = Project::new();
    p.configure(json!({ "databaseName": "" }));
    p.ok("status").has("`databaseName` is empty");
    p.configure(json!({ "databaseName": "other", "environments": { "e": { "databaseName": "" } } }));
    p.ok("status -e e").lacks("is empty");
}
