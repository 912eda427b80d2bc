//! `miri background run`, `pause` and `resume`.

use super::*;

#[test]
fn a_deploy_queues_the_patch_and_a_runner_uses_the_code_that_was_queued() {
    let p = with_users(Project::new());
    p.write("g/1.js", counting());
    p.write("g/2.js", background("{ absent: 1 }", "db.users.deleteMany(pending)").replace("users", "others"));
    p.ok("sync --dry-run").has("queue     g/1.js");
    p.ok("sync").has("queued    g/1.js").has("recorded  g/2.js").has("`miri background run`: g/1.js");
    assert_eq!((done(&p), p.statuses()), (0, "1 Queued, 2 Ok".into()));
    p.run("status --check").exits(3);
    p.ok("sync --degraded").has("`miri background run`: g/1.js");
    p.ok("background run --dry-run").has("apply     g/1.js");

    p.remove("g/1.js");
    p.ok("sync").has("stays in the background queue");
    p.ok("background run");
    p.write("g/1.js", counting().replace("export const background = true;", ""));
    p.ok("status --check");
    assert_each_counted_once(&p);
    p.ok("background run").has("no patch is queued");
    let history = p.json("history g 1")["history"].as_array().unwrap().clone();
    let entries =
        history.iter().map(|entry| format!("{} {}", entry["direction"], entry["outcome"]).replace('"', ""));
    assert_eq!(Vec::from_iter(entries), ["queue ok", "up ok"]);
}

#[test]
fn killed_runners_leave_each_document_changed_once() {
    let p = queued();
    for _ in 0..2 {
        slow_runner(&p).kill();
        p.expire_lock();
        assert_eq!(p.statuses(), "1 Queued");
    }
    p.ok("status").has("updateMany on users: ").has("waits for `miri background run`");
    p.ok("background resume --max-rate 0");
    p.ok("background run").has(r#""matchedCount":1500"#);
    assert_each_counted_once(&p);
}

#[test]
fn a_runner_is_paused_resumed_and_watched_from_elsewhere() {
    let p = queued();
    let mut runner = slow_runner(&p);
    wait_until("status shows the rate", || p.ok("status --no-test").stdout.contains(" left"));
    let row = &p.json("status --no-test")["patches"][0];
    assert_eq!((&row["status"], &row["progress"]["total"]), (&json!("Running"), &json!(USERS)));
    p.run("background run --lock-timeout 0").exits(4).has("one runner is enough");

    p.ok("background pause");
    runner.wait_for("paused");
    p.ok("status").has("Paused").has("miri background resume");
    let paused_at = done(&p);
    p.write("g/2.js", setting("double", "{ $multiply: ['$n', 2] }"));
    p.run("sync").exits(2).has("background patches are paused");
    p.ok("status");
    assert_eq!(done(&p), paused_at);

    p.ok("background resume --max-rate 100000");
    runner.finish().ok().has("resumed");
    assert_each_counted_once(&p);
    assert_eq!(p.db.count("migrations_lock", doc! {}), 0);
}

#[test]
fn a_time_limit_stops_the_runner_cleanly() {
    let p = with_users(Project::new());
    p.write("g/1.js", counting() + "export const maxRate = 10;");
    p.ok("sync");
    while done(&p) == 0 {
        let report = p.json("background run --for 3s");
        assert_eq!((&report["queued"][0]["name"], &report["steps"]), (&json!("1.js"), &json!([])));
    }
    assert_eq!((p.statuses(), p.db.count("migrations_lock", doc! {})), ("1 Queued".into(), 0));
    p.ok("history").has("stopped").lacks("interrupted");
    p.run("background run --for 5").exits(2).has("with its unit");
    p.ok("background resume --max-rate 100000");
    p.ok("sync --finish");
    assert_each_counted_once(&p);
}

#[test]
fn it_needs_only_read_write_and_works_on_many_tenants() {
    let server = Mongod::replica_set(1, "127.0.0.1", &["--keyFile".into()], "");
    let mut server = server.into_iter().next().unwrap();
    server.create_root();
    server.log_in("127.0.0.1");
    let p = with_users(Project::on(&server));
    p.use_role("readWrite");
    p.write("g/1.js", counting());
    p.ok("sync");
    p.ok("background run --undo").lacks("warning");
    assert_each_counted_once(&p);

    let p = Project::new();
    let tenants = ["a", "b"].map(|name| p.db.sibling(&format!("{}_{name}", p.db.name())));
    tenants.iter().for_each(|tenant| tenant.insert("users", (0..600).map(|id| doc! { "_id": id, "n": 0 })));
    p.configure(json!({ "databases": [format!("{}_*", p.db.name())] }));
    p.write("g/1.js", counting());
    p.ok("sync").has("in the queue: g/1.js");
    p.ok("background run");
    tenants.iter().for_each(|tenant| assert_eq!(tenant.count("users", doc! { "n": 1 }), 600));
}

#[test]
fn the_queue_has_a_format_that_stops_a_release_without_one_until_it_is_empty() {
    let p = queued();
    let unknown = || p.db.count("migrations_journal", doc! { "format": { "$gt": 1 } });
    assert_eq!((unknown(), p.db.count("migrations", doc! {})), (1, 0));
    begin(&p);
    assert_eq!(unknown(), 1);
    p.ok("background run");
    assert_eq!((unknown(), p.db.count("migrations", doc! { "format": 1 })), (0, 1));
}

#[test]
fn a_filter_that_differs_after_a_restart_goes_on_when_the_operator_says_so() {
    let p = with_users(Project::new());
    p.write(
        "g/1.js",
        background("{ n: 0 }", "db.users.updateMany({ _id: { $lt: Date.now() } }, { $inc: { n: 1 } })"),
    );
    p.ok("sync");
    begin(&p);
    p.run("background run").exits(1).has("`miri repair --resume`");
    p.ok("repair").has("miri repair --resume");
    p.ok("repair --resume");
    p.ok("background run");
    assert_each_counted_once(&p);
}
