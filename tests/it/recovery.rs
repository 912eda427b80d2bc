//! Failed and Interrupted steps, signals, limits, and the journal.

use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::{
    locking::{gated, inside_a_slow_update, slow_updates},
    rig::*,
};

/// Its `up` does all its work, and then mongosh dies.
fn interrupted() -> Project {
    let p = Project::with(&["a", "b"]);
    p.edit(
        "g/a.js",
        "{ upsert: true });",
        "{ upsert: true }); if (!db.go.findOne()) process.kill(process.pid, 'SIGKILL');",
    );
    p.run("sync").exits(1).has("mongosh ended unexpectedly").has("miri repair");
    p.db.insert("go", [doc! {}]);
    assert_eq!((p.log(), p.statuses()), ("up a".into(), "a Interrupted, b New".into()));
    p
}

#[test]
fn a_failed_up_runs_again_although_test_is_0_and_no_down_runs() {
    let p = Project::with(&["a", "b"]);
    p.edit("g/a.js", "{ upsert: true });", "{ upsert: true }); throw new Error('halfway');");
    p.run("sync").exits(1).has("halfway");
    assert_eq!((p.log(), p.statuses()), ("up a".into(), "a Failed, b New".into()));
    p.write("g/a.js", marker("a"));
    p.ok("sync").has("failed last time; test() 0");
    assert_eq!((p.log(), p.db.count("migrations_journal", doc! { "open": true })), ("up a, up b".into(), 0));
}

#[test]
fn an_interrupted_step_blocks_until_it_is_marked_applied() {
    let p = interrupted();
    for words in ["sync", "sync --dry-run", "patch apply g b", "rollback", "baseline", "patch remove g a"] {
        p.run(words).exits(5).has("--mark-applied");
    }
    p.ok("repair").has("its end is unknown").has("test() is now 0");
    p.ok("repair --mark-applied");
    assert_eq!((p.log(), p.statuses()), ("".into(), "a Ok, b New".into()));
    p.ok("repair").has("Nothing to do");
}

#[test]
fn an_interrupted_step_is_reverted_from_the_journal_when_its_file_is_gone() {
    let p = interrupted();
    p.remove("g/a.js");
    p.ok("repair --revert g a");
    assert_eq!((p.log(), p.statuses()), ("down a".into(), "b New".into()));
}

#[test]
fn an_idempotent_patch_is_retried_by_itself() {
    let p = interrupted();
    p.write("g/a.js", p.read("g/a.js") + "export const idempotent = true;");
    p.ok("sync");
    assert_eq!(p.log(), "up a, up b");
}

#[test]
fn when_down_fails_too_both_errors_show_and_a_mended_down_settles_it() {
    let p = Project::new();
    p.write("g/a.js", "export const test = () => 1, up = () => { throw new Error('first') }, down = () => { throw new Error('second') };");
    p.run("sync").exits(1);
    p.run("repair --revert")
        .exits(1)
        .has("failed in down(): Error: second")
        .has("before that: g/a.js failed in up(): Error: first");
    p.run("sync").exits(5).has("failed in down()");
    p.edit("g/a.js", "throw new Error('second')", "db.log.insertOne({ did: 'mended' })");
    p.ok("repair --retry");
    assert_eq!((p.log(), p.statuses()), ("mended".into(), "a New".into()));
}

#[test]
fn a_test_that_throws_after_up_leaves_the_patch_recorded() {
    let p = Project::with(&["a"]);
    p.edit("g/a.js", "1 - db.done.countDocuments({ _id: 'a' })", "db.done.findOne() ? nope() : 1");
    p.run("sync").exits(1).has("up() is done and recorded");
    assert_eq!((p.log(), p.statuses()), ("up a".into(), "a Ok".into()));
}

#[test]
fn a_signal_ends_the_servers_operation_and_frees_the_lock() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let p = Project::new();
        let run = inside_a_slow_update(&p, "sync --json");
        run.signal(signal);
        assert_eq!(run.finish().exits(130).json()["error"]["kind"], "stopped");
        assert_eq!((slow_updates(&p), p.db.count("migrations_lock", doc! {})), (0, 0));
        assert_eq!(p.db.count("migrations_journal", doc! { "outcome": "interrupted", "open": true }), 1);
    }
}

#[test]
fn a_second_signal_exits_at_once() {
    let p = Project::new();
    p.write("g/a.js", gated("a"));
    // The outcome is held, so the clean-up after the first signal cannot end.
    let proxy = proxy::Proxy::holding_after(p.port, 1);
    let mut run = p.start(&format!("sync -d mongodb://127.0.0.1:{}/{}", proxy.port, p.db.name()));
    run.wait_for("in up");
    run.ctrl_c();
    wait_until("the clean-up hangs", || proxy.is_holding());
    // A signal that follows the first one at once counts as its echo.
    wait_until("miri has exited", || {
        run.ctrl_c();
        run.has_ended()
    });
    run.finish().exits(130);
    assert_eq!((p.db.count("migrations_lock", doc! {}), p.statuses()), (1, "a Interrupted".into()));
}

#[test]
fn a_timeout_bounds_a_step() {
    let p = Project::new();
    inside_a_slow_update(&p, "sync --timeout 4").finish().exits(1).has("time limit of 4 s");
    assert_eq!(
        (slow_updates(&p), p.statuses(), p.db.count("migrations_lock", doc! {})),
        (0, "a Interrupted".into(), 0)
    );
    p.write("g/0.js", "export const test = () => { for (;;) {} }, up = () => {}, down = up;");
    let status = p.run("status --timeout 2 --json").exits(1).json();
    assert_eq!(
        (project::summarise(&status), &status["patches"][1]["remaining"]),
        ("0 Error, a Interrupted".into(), &json!(1))
    );
}

#[test]
fn closed_output_pipes_do_not_abort_a_migration() {
    let p = Project::with(&["a", "b"]);
    p.edit("g/a.js", "db.log.insertOne", "print('x'.repeat(200000)); db.log.insertOne");
    let mut child = p.command("sync").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop((child.stdout.take(), child.stderr.take()));
    assert!(child.wait().unwrap().success());
    assert_eq!(p.log(), "up a, up b");
}

#[test]
fn history_tells_who_what_and_how_it_went() {
    let p = Project::with(&["a", "b"]);
    p.write(
        "g/a.js",
        marker("a").replacen(
            "db.log.insertOne",
            "print('key', __env.KEY); for (let i = 0; i < 999; i++) print(__env.KEY); db.log.insertOne",
            1,
        ) + "export const description = 'The first';",
    );
    p.edit("g/b.js", "db.log.insertOne", "throw new Error(`bad ${__env.KEY}`); db.log.insertOne");
    let git = |words: &str| {
        process::run(
            p.program("git")
                .args(["-c", "user.name=test", "-c", "user.email=test@example.com"])
                .args(words.split(' ')),
        )
    };
    git("init -q");
    git("commit -q --allow-empty -m start");
    Ran::of(p.command("sync").env("MIRI_KEY", "a-long-secret-value")).exits(1).has("bad ***");
    p.ok("patch remove g a");

    let history = p.ok("history --json").lacks("a-long").json()["history"].clone();
    let column =
        |name: &str| history.as_array().unwrap().iter().map(|entry| entry[name].clone()).collect::<Value>();
    assert_eq!(
        (column("direction"), column("outcome")),
        (json!(["up", "up", "down"]), json!(["ok", "failed", "ok"]))
    );
    let first = &history[0];
    assert_eq!(
        (&first["before"], &first["after"], &first["description"]),
        (&json!(1), &json!(0), &json!("The first"))
    );
    assert_eq!(
        (&first["commit"], &first["host"]),
        (&json!(git("rev-parse HEAD").trim()), &json!(gethostname::gethostname().to_str()))
    );
    let output = first["output"].as_str().unwrap();
    assert!(
        output.starts_with("key ***\n***\n")
            && output.ends_with("(cut at 8 KiB)\n")
            && first["durationMs"].is_u64()
    );
    p.ok("history g b").has("! g/b.js failed in up(): Error: bad ***").lacks("g/a.js");
    p.ok("status --no-test").has("The first");
}

#[test]
fn removing_a_patch_that_owes_its_up_does_not_run_down_again() {
    let p = Project::with(&["a"]);
    p.ok("sync");
    p.write("g/a.js", marker("b").replace("1 - db", "nope - db"));
    p.run("sync").exits(1);
    p.ok("patch remove g a").has("its down() has already run");
    assert_eq!(
        (p.log(), p.db.count("migrations_journal", doc! { "open": true })),
        ("up a, down a".into(), 0)
    );
}

#[test]
fn a_failed_patch_cannot_pass_for_new_under_another_name() {
    let p = Project::with(&["a"]);
    p.edit("g/a.js", "{ upsert: true });", "{ upsert: true }); if (!db.go.findOne()) throw 1;");
    p.run("sync").exits(1);
    std::fs::rename(p.path("g/a.js"), p.path("g/b.js")).unwrap();
    p.run("sync").exits(5).has("its file is gone");
    p.db.insert("go", [doc! {}]);
    p.ok("repair --retry");
    assert_eq!((p.log(), p.statuses()), ("up a, up a".into(), "b Renamed".into()));
}

#[test]
fn a_failed_prune_is_finished_by_a_retry() {
    for retry in ["sync --prune --retry", "patch sync --remote --retry"] {
        let p = Project::with(&["a"]);
        p.edit(
            "g/a.js",
            "db.log.insertOne({ did: 'down a' })",
            "db.log.insertOne({ did: db.go.findOne().did })",
        );
        p.ok("baseline");
        p.remove("g/a.js");
        p.run("sync --prune").exits(1);
        p.db.insert("go", [doc! { "did": "down" }]);
        p.ok(retry);
        assert_eq!((p.log(), p.statuses()), ("down".into(), "".into()));
    }
}

#[test]
fn a_record_stays_the_proof_of_its_step_until_the_outcome_is_stored() {
    let p = Project::with(&["a"]);
    // The first run dies before it closes its entry, and the second after one write.
    for writes in [4, 1] {
        let proxy = proxy::Proxy::holding_after(p.port, writes);
        let run = p.start(&format!("sync -d mongodb://127.0.0.1:{}/{}", proxy.port, p.db.name()));
        wait_until("the write is held", || proxy.is_holding());
        run.kill();
        p.expire_lock();
        p.edit("g/a.js", "1 - db", "0 + 1 - db");
        assert_eq!(p.statuses(), "a Updated");
    }
}
