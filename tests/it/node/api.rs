//! The npm package's API.

use super::*;

fn with_api(tags: &[&str]) -> Project {
    let p = Project::with(tags);
    p.remove("../.mirirc");
    install_miri(&p);
    p
}

/// Runs an ES module that has `miri`, `assert` and `db` in scope.
#[track_caller]
fn script(p: &Project, body: &str) {
    let head = "import * as miri from 'miri-mongo'; import assert from 'node:assert/strict'; const db = process.env.URI;";
    p.write("../script.mjs", format!("{head}\n{body}"));
    node(p, "script.mjs").ok();
}

#[test]
fn each_command_returns_its_report_and_tells_of_its_progress() {
    let p = with_api(&["a", "b"]);
    script(
        &p,
        "assert.equal((await miri.status({ db, check: true })).exitCode, 3);
        const events = [];
        const report = await miri.sync({ db, degraded: true, steps: 2, undo: true, onEvent: (event) => events.push(event) });
        assert.deepEqual(report.steps.map((step) => step.name), ['a.js', 'b.js']);
        assert.deepEqual(events.filter(({ type }) => type === 'finished').map(({ value }) => value), report.steps);
        assert.equal((await miri.undo({ db, steps: 1 })).steps[0].name, 'b.js');
        assert.equal((await miri.rollback({ db, dryRun: true })).steps[0].action, 'revert');
        assert.deepEqual((await miri.status({ db })).patches.map((patch) => patch.status), ['Ok', 'New']);
        assert.ok(Array.isArray((await miri.check()).findings));",
    );
}

#[test]
fn a_line_separator_in_a_patch_and_in_its_output_is_only_text() {
    let p = with_api(&[]);
    p.write(
        "g/a.js",
        marker("a").replace("db.log.insertOne({ did: 'up a' });", "print('one\u{2028}two\u{2029}');"),
    );
    script(
        &p,
        r"const events = [];
        await miri.sync({ db, onEvent: (event) => events.push(event) });
        assert.ok(JSON.stringify(events).includes('one\u2028two\u2029'));",
    );
}

#[test]
fn an_error_has_its_kind_its_exit_code_and_what_was_done() {
    let p = with_api(&["a"]);
    p.write("g/b.js", "export const test = () => 1, up = () => { throw new Error('no'); }, down = () => {};");
    script(
        &p,
        "const error = await miri.sync({ db }).catch((error) => error);
        assert.ok(error instanceof miri.MiriError);
        assert.deepEqual([error.name, error.kind, error.exitCode, error.script], ['MiriError', 'script', 1, { group: 'g', name: 'b.js' }]);
        assert.equal(error.report.steps[0].name, 'a.js');
        await assert.rejects(miri.sync({ db, degarded: true }), { kind: 'input', exitCode: 2, message: /degarded/ });
        await assert.rejects(miri.sync({ db: process.env.UNSET }), { kind: 'input', message: /`db` has no value/ });
        await assert.rejects(miri.status({ db, cwd: 'nowhere' }), { kind: 'input', message: /nowhere/ });",
    );

    p.write("g/b.js", marker("b"));
    script(&p, "await miri.sync({ db });");
    p.write("../.mirirc", json!({ "protected": true }).to_string());
    script(
        &p,
        "await assert.rejects(miri.rollback({ db }), { kind: 'input', message: /protected/ });
        await miri.rollback({ db, agree: ['down'] });",
    );
}

#[test]
fn a_signal_stops_the_run_in_good_order_and_the_uri_is_in_no_argument() {
    let p = with_api(&[]);
    p.write(
        "g/a.js",
        "export const test = () => 1, up = () => { print('in up'); sleep(600000); }, down = () => {};",
    );
    script(
        &p,
        "import { execFileSync } from 'node:child_process';
        const controller = new AbortController();
        const onEvent = ({ type }) => {
          if (type !== 'output') return;
          const children = execFileSync('ps', ['-o', 'args', '--ppid', String(process.pid)], { encoding: 'utf8' });
          controller.abort();
          assert.ok(children.includes('--embedded') && !children.includes('mongodb:'), children);
        };
        await assert.rejects(miri.sync({ db, onEvent, signal: controller.signal }), { kind: 'stopped', exitCode: 130 });
        await assert.rejects(miri.sync({ db, signal: controller.signal }), { kind: 'stopped' });",
    );
    assert_eq!(p.db.count("migrations_lock", doc! {}), 0);
}

#[test]
fn two_processes_that_start_at_once_apply_each_patch_once() {
    let p = with_api(&[]);
    p.db.insert("users", [doc! { "n": 0 }]);
    p.write("g/a.js", project::patch_on_users("{ n: 0 }", "db.users.updateMany({}, { $inc: { n: 1 } })", ""));
    p.write(
        "../start.cjs",
        "require('miri-mongo').sync({ db: process.env.URI }).then(({ steps }) => console.log(steps.length));",
    );
    let both = [(); 2].map(|()| Running::start(&mut node_command(&p, "start.cjs")));
    let mut steps = both.map(|running| running.finish().ok().text().trim().to_owned());
    steps.sort();
    assert_eq!((steps, p.db.count("users", doc! { "n": 1 })), (["0".into(), "1".into()], 1));
}

#[test]
fn it_serves_as_the_global_setup_of_vitest_and_its_typings_hold() {
    let p = with_api(&["a"]);
    install(&p, "vitest", "vitest");
    p.write(
        "../vitest.config.mjs",
        "export default { cacheDir: '.cache', test: { globalSetup: './migrate.ts', testTimeout: 60000 } };",
    );
    p.write(
        "../migrate.ts",
        "import { sync, type Step } from 'miri-mongo';
        declare const process: { env: Record<string, string> };
        export default async function () {
          const steps: Step[] = (await sync({ db: process.env.URI, degraded: true, lockTimeout: 60 })).steps;
          // @ts-expect-error A misspelt option is found.
          void (() => sync({ degarded: steps[0].action === 'apply' }));
        }",
    );
    p.write(
        "../shop.test.mjs",
        "import { expect, test } from 'vitest'; import { status } from 'miri-mongo';
        test('is migrated', async () => expect((await status({ db: process.env.URI })).patches[0].status).toBe('Ok'));",
    );
    node(&p, "node_modules/vitest/vitest.mjs run --no-color").ok().has("1 passed");
    let mut tsc = p.program(repository("node_modules/.bin/tsc"));
    process::Ran::of(tsc.args("--noEmit --strict --module nodenext migrate.ts".split(' '))).ok();
}
