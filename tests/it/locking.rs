//! Runs beside each other, and runs that lose their lease.

use nix::sys::signal::Signal;

use crate::rig::{process::is_alive, proxy::Proxy, *};

/// Its `up` says "in up" and then waits for a document in `go`.
pub fn gated(tag: &str) -> String {
    marker(tag).replacen(
        "db.log.insertOne",
        "print('in up'); while (!db.go.findOne()) sleep(20); db.log.insertOne",
        1,
    )
}

#[test]
fn sixteen_simultaneous_runs_apply_each_patch_once() {
    for server in [Mongod::shared(), Mongod::shared_standalone()] {
        let p = Project::on(server);
        p.write("init/i.js", "db.log.insertOne({ did: 'init' })");
        p.write("indexes/users.json", r#"[{ "a": 1 }]"#);
        for tag in ["a", "b", "c"] {
            p.write(&format!("g/{tag}.js"), marker(tag).replace("1 - db", "9 - db"));
        }
        let runs: Vec<Running> = (0..16).map(|_| p.start("sync --json")).collect();
        let steps: usize =
            runs.into_iter().map(|run| run.finish().ok().json()["steps"].as_array().unwrap().len()).sum();
        assert_eq!((p.log(), steps), ("init, up a, up b, up c".into(), 5));
        assert_eq!((p.db.count("migrations", doc! {}), p.db.count("migrations_lock", doc! {})), (4, 0));
    }
}

#[test]
fn a_second_run_waits_while_the_lease_is_renewed_and_plans_again() {
    let p = Project::new();
    p.configure(json!({ "lockLease": 4 }));
    p.write("g/a.js", gated("a"));
    let mut first = p.start("sync");
    first.wait_for("in up");
    let holder = format!("pid {}", first.pid());
    assert_eq!(p.statuses(), "a Running");
    p.run("sync --dry-run").exits(4).has("another run is inside up()");
    p.run("unlock").exits(4).has(&holder);
    p.run("rollback --lock-timeout 5").exits(4).has("waiting up to 5 s").has(&holder);
    let mut second = p.start("sync");
    second.wait_for(&holder);
    p.db.insert("go", [doc! {}]);
    first.finish().ok();
    second.finish().ok().has("Nothing to do");
    assert_eq!(p.log(), "up a");
}

#[test]
fn a_holder_paused_past_its_lease_records_nothing() {
    let p = Project::new();
    p.configure(json!({ "lockLease": 4 }));
    p.write("g/a.js", gated("a"));
    let mut paused = p.start("sync");
    paused.wait_for("in up");
    let mongosh = paused.mongosh().unwrap();
    paused.signal(Signal::SIGSTOP);
    wait_until("the worker ends itself", || !is_alive(mongosh));
    p.db.insert("go", [doc! {}]);
    p.run("sync").exits(5);
    let before = p.db.hash();
    paused.signal(Signal::SIGCONT);
    paused.finish().exits(1).has("lost the lock");
    assert_eq!((p.db.hash(), p.log(), p.statuses()), (before, "".into(), "a Interrupted".into()));
}

#[test]
fn the_server_refuses_a_record_that_was_sent_before_the_lease_ended_and_arrives_after() {
    let p = Project::with(&["a"]);
    p.configure(json!({ "lockLease": 4 }));
    // The intent and the patch's two writes pass; the record is held.
    let proxy = Proxy::holding_after(p.port, 3);
    let late = p.start(&format!("sync -d mongodb://127.0.0.1:{}/{}", proxy.port, p.db.name()));
    wait_until("the record is on its way", || proxy.is_holding());
    late.signal(Signal::SIGSTOP);
    p.ok("repair --revert");
    proxy.release(true);
    late.signal(Signal::SIGCONT);
    late.finish().exits(1).has("lost the lock");
    assert_eq!((p.log(), p.statuses()), ("up a, down a".into(), "a New".into()));
}

#[test]
fn unlock_force_stops_a_live_holder() {
    let p = Project::new();
    p.write(
        "g/a.js",
        marker("a").replacen("db.log.insertOne", "print('in up'); sleep(600000); db.log.insertOne", 1),
    );
    let mut holder = p.start("sync");
    holder.wait_for("in up");
    p.ok("unlock --force --dry-run").has("Would free");
    assert_eq!(p.db.count("migrations_lock", doc! {}), 1);
    p.ok("unlock --force").has("Freed the live lock");
    holder.finish().exits(1).has("lost the lock");
    p.ok("unlock").has("nobody holds the lock");
    assert_eq!(p.statuses(), "a Interrupted");
}

/// A project whose patch is inside an `updateMany` that would take minutes.
pub fn inside_a_slow_update(p: &Project, words: &str) -> Running {
    p.db.insert("slow", (0..3000).map(|n| doc! { "_id": n }));
    let update = "db.slow.updateMany({ $where: 'sleep(100) || true' }, { $set: { seen: true } })";
    p.write(
        "g/a.js",
        format!("export const test = () => 1, down = () => {{}}; export const up = () => {update};"),
    );
    let run = p.start(words);
    wait_until("the update writes", || p.db.count("slow", doc! { "seen": true }) > 0);
    run
}

pub fn slow_updates(p: &Project) -> usize {
    p.db.operations(doc! { "ns": format!("{}.slow", p.db.name()), "op": "update" }).len()
}

#[test]
fn an_ordinary_user_ends_a_dead_runs_update_before_starting_work() {
    let p = Project::on(Mongod::shared_with_auth());
    p.use_role("readWrite");
    let run = inside_a_slow_update(&p, "sync");
    let mongosh = run.mongosh().unwrap();
    run.kill();
    wait_until("mongosh dies with miri", || !is_alive(mongosh));
    assert_eq!((slow_updates(&p), p.statuses()), (1, "a Interrupted".into()));
    p.expire_lock();
    p.write("g/a.js", gated("a"));
    let mut next = p.start("sync --retry");
    next.wait_for("in up");
    assert_eq!(slow_updates(&p), 0);
    p.db.insert("go", [doc! {}]);
    next.finish().ok().has("ended 1 operation that a dead run left");
}

#[test]
fn a_dead_runs_open_transaction_is_ended_too() {
    ends_an_open_transaction(&Project::new());
}

pub fn ends_an_open_transaction(p: &Project) {
    p.db.insert("t", [doc! { "_id": 1 }]);
    let body = "const s = db.getMongo().startSession(); s.startTransaction(); s.getDatabase(db.getName()).t.deleteOne({}); print('in up'); for (;;) {}";
    p.write("init/i.js", body);
    let mut run = p.start("sync");
    run.wait_for("in up");
    run.kill();
    p.ok("unlock --force").has("ended 1 operation");
    p.db.command(
        doc! { "update": "t", "updates": [{ "q": { "_id": 1 }, "u": { "free": true } }], "maxTimeMS": 20_000 },
    );
    assert_eq!(p.db.all("t"), [doc! { "_id": 1, "free": true }]);
}
