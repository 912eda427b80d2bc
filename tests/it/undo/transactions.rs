//! `export const transaction = true`.

use super::*;

fn whole(body: &str) -> String {
    let writes = |by: i32| {
        format!(
            "db.t.updateMany({{}}, {{ $inc: {{ n: {by} }} }}); db.log.insertOne({{ did: '{by}' }}); {body}"
        )
    };
    patch(&writes(1)).replace("down = () => {}", &format!("down = () => {{ {} }}", writes(-1)))
        + "export const transaction = true;"
}

fn project(server: &Mongod, body: &str) -> Project {
    let p = Project::on(server);
    p.db.insert("t", [doc! { "_id": 1, "n": 0 }]);
    p.write("g/a.js", whole(body));
    p
}

fn state(p: &Project) -> (i32, String) {
    (p.db.one("t", doc! {}).get_i32("n").unwrap(), p.statuses())
}

#[test]
fn after_a_failure_or_a_kill_nothing_has_happened_and_nothing_needs_repair() {
    let p = project(
        Mongod::shared(),
        "if (__env.FAIL) throw new Error('no'); if (__env.WAIT) { print('waiting'); sleep(600000); }",
    );
    // While `test()` counts something, a `down()` is first tried on copies, where its output is hidden.
    p.edit("g/a.js", "test = () => 1", "test = () => db.t.countDocuments({ n: 0 })");
    for (words, before, after) in
        [("sync", (0, "a New"), (1, "a Ok")), ("rollback", (1, "a Ok"), (0, "a New"))]
    {
        Ran::of(p.command(words).env("MIRI_FAIL", "1"))
            .exits(1)
            .has("nothing was written")
            .lacks("Partly done");
        let mut run = Running::start(p.command(words).env("MIRI_WAIT", "1"));
        run.wait_for("waiting");
        run.kill();
        p.expire_lock();
        assert_eq!((state(&p), p.log()), ((before.0, before.1.into()), "".into()));
        p.ok(words);
        assert_eq!((state(&p), p.log().len() <= 2), ((after.0, after.1.into()), true));
    }
    let history = p.json("history")["history"].as_array().unwrap().clone();
    let outcomes: Vec<&str> = history.iter().map(|entry| entry["outcome"].as_str().unwrap()).collect();
    assert_eq!(outcomes, ["failed", "interrupted", "ok", "failed", "interrupted", "ok"]);
}

#[test]
fn a_kill_after_the_commit_finds_the_patch_applied() {
    let p = project(Mongod::shared(), "");
    let has_committed = std::sync::atomic::AtomicBool::new(false);
    let answer = move |command: &Document| match imitation::name_of(command) {
        "commitTransaction" if !has_committed.swap(true, std::sync::atomic::Ordering::SeqCst) => {
            imitation::Answer::Silence
        }
        _ => imitation::Answer::Pass,
    };
    let _proxy = imitation::Imitation::before(&p, answer, |_| {});
    let run = p.start("sync");
    wait_until("it has committed", || p.db.count("t", doc! { "n": 1 }) == 1);
    run.kill();
    p.expire_lock();
    p.ok("sync").has("Nothing to do");
    assert_eq!(state(&p), (1, "a Ok".into()));
}

#[test]
fn a_write_conflict_is_retried_and_the_result_can_be_undone() {
    let p = project(Mongod::shared(), "");
    let has_met = std::sync::atomic::AtomicBool::new(false);
    let conflict = doc! { "ok": 0, "code": 112, "errmsg": "WriteConflict", "errorLabels": ["TransientTransactionError"] };
    let answer = move |command: &Document| match command.get_str("insert") {
        Ok("log") if !has_met.swap(true, std::sync::atomic::Ordering::SeqCst) => {
            imitation::Answer::Reply(conflict.clone())
        }
        _ => imitation::Answer::Pass,
    };
    let _proxy = imitation::Imitation::before(&p, answer, |_| {});
    p.ok("sync --undo");
    assert_eq!((state(&p), p.db.count("log", doc! {})), ((1, "a Ok".into()), 1));
    p.ok("undo --yes");
    assert_eq!((p.db.all("t"), p.statuses()), (vec![doc! { "_id": 1, "n": 0 }], "a New".into()));
}

#[test]
fn what_a_transaction_cannot_do_is_said() {
    project(Mongod::shared_standalone(), "").run("sync").exits(2).has("a standalone server has none");
    let server = Mongod::replica_set(
        1,
        "127.0.0.1",
        &["--setParameter".into(), "transactionLifetimeLimitSeconds=1".into()],
        "",
    )
    .remove(0);
    for (server, body, said) in [
        (
            Mongod::shared(),
            "try { db.t.insertOne({ _id: 1 }) } catch {}; db.t.findOne()",
            "the script caught this error",
        ),
        (Mongod::shared(), "db.getMongo().setWriteConcern(1); db.t.insertOne({})", "on another connection"),
        (Mongod::shared(), "db.t.drop()", "in no transaction"),
        (
            Mongod::shared(),
            "miri.backfill({ collection: 't', update: () => ({ $set: { a: 1 } }) })",
            "remove `transaction = true`",
        ),
        (Mongod::shared(), "db.getMongo().startSession()", "cannot start a session"),
        (&server, "for (;;) db.t.findOne()", "transactionLifetimeLimitSeconds"),
    ] {
        let p = project(server, body);
        p.edit("g/a.js", "up = ()", "up = async ()");
        p.run("sync").exits(1).has(said);
        assert_eq!(state(&p), (0, "a New".into()));
    }
}
