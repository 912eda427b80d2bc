//! Deploys and other commands beside the queue.

use super::*;

#[test]
fn a_hotfix_passes_a_runner_and_a_patch_on_its_fields_takes_over() {
    let p = queued();
    let mut runner = slow_runner(&p);
    p.write("g/2.js", setting("plan", "'free'"));
    p.write("indexes/users.json", r#"[{ "plan": 1 }]"#);
    p.ok("sync --degraded --lock-timeout 0").has("applied   g/2.js").lacks("finished now");
    assert_eq!(p.statuses(), "1 Running, 2 Ok");

    p.write("g/3.js", setting("double", "{ $multiply: ['$n', 2] }"));
    p.ok("sync --dry-run").has("finished now, since g/3.js needs it");
    let deploy = p.start("sync");
    runner.wait_for("waiting for a deploy");
    p.ok("background resume --max-rate 0");
    deploy.finish().ok().has("finished now, since g/3.js needs it");
    runner.finish().ok();
    assert_eq!(p.db.count("users", doc! { "n": 1, "double": 2, "plan": "free" }), USERS as u64);
    p.ok("rollback --steps 2 --dry-run").has("g/3.js").has("g/2.js").lacks("revert    g/1.js");
}

#[test]
fn a_constraint_on_its_fields_waits_for_the_patch() {
    let p = with_users(Project::new());
    p.write(
        "g/1.js",
        background("{ code: null }", "db.users.updateMany(pending, [{ $set: { code: '$_id' } }])"),
    );
    p.ok("sync");
    p.write("_schema/users.json", r#"{ "validator": { "$jsonSchema": { "required": ["n"] } } }"#);
    p.ok("sync").lacks("finished now");
    p.write("indexes/users.json", r#"[[{ "code": 1 }, { "unique": true }]]"#);
    p.ok("sync").has("finished now, since index users.code_1 needs it");
    p.ok("status --check");
}

#[test]
fn a_background_patch_is_queued_behind_one_that_it_needs_and_a_repair_is_held() {
    let p = with_users(Project::new());
    p.write("g/0.js", setting("n", "0"));
    p.write("g/1.js", counting());
    p.write(
        "g/2.js",
        background("{ n: 1, flag: null }", "db.users.updateMany(pending, { $set: { flag: true } })"),
    );
    p.ok("sync");
    assert_eq!(p.statuses(), "0 Ok, 1 Queued, 2 Queued");
    p.ok("status").has("waits for g/1.js");
    p.db.insert("users", [doc! { "_id": -1 }]);
    p.ok("sync --degraded").has("g/0.js is held: g/1.js works on its fields in the background");
    p.ok("background run");
    assert_eq!(p.db.count("users", doc! { "n": 1, "flag": true }), USERS as u64 + 1);
}

#[test]
fn an_edit_replaces_the_queued_code_unless_that_has_written() {
    let p = queued();
    p.edit("g/1.js", "{ n: 1 }", "{ n: 1, m: 1 }");
    p.ok("status").has("`sync` queues the new code");
    p.ok("sync").has("queued    g/1.js  (changed)");
    begin(&p);
    let begun = done(&p);
    p.edit("g/1.js", "m: 1", "m: 2");
    p.run("sync").exits(5).has("edited after it had begun").has("repair --resume");
    p.ok("repair --resume").has("queued");
    p.ok("background run");
    assert_each_counted_once(&p);
    assert_eq!((p.db.count("users", doc! { "m": 1 }), p.statuses()), (begun, "1 Ok".into()));
}

#[test]
fn a_rollback_or_a_prune_takes_out_a_patch_that_has_not_begun_and_refuses_one_that_has() {
    let p = queued();
    p.ok("rollback").has("it was only queued");
    assert_eq!(p.statuses(), "1 New");
    p.ok("sync");
    p.write("g/renamed.js", counting());
    p.write("g/z.js", setting("plan", "'free'"));
    p.remove("g/1.js");
    p.run("sync").exits(2).has("has the code of g/1.js");
    p.ok("sync --prune --to g/z").has("forgot    g/1.js");

    begin(&p);
    p.run("rollback --steps 2").exits(2).has("half done").has("miri undo g/renamed.js");
    p.remove("g/renamed.js");
    p.run("sync --prune").exits(2).has("half done");
    p.ok("background run");
    assert_each_counted_once(&p);
}

#[test]
fn a_rehearsal_finishes_the_queue_on_its_copy_and_a_squash_waits_for_it() {
    let p = queued();
    p.edit("g/1.js", "down = () => {", "down = () => { db.users.updateMany({}, { $inc: { n: -1 } });");
    begin(&p);
    p.ok("background pause");
    let (before, report) = (done(&p), p.run("rehearse --sample 0 --json").json());
    assert_eq!(
        (&report["patches"][0]["name"], &report["patches"][0]["after"]),
        (&json!("1.js"), &json!(0)),
        "{report}"
    );
    assert_eq!(done(&p), before);

    p.write("g/2.js", setting("plan", "'free'"));
    p.ok("sync");
    p.ok("squash --to g/2 --yes").has("not up to date");
    p.run("sync").exits(2).has("g/1.js");
    p.ok("background resume");
    p.ok("background run");
    p.ok("status --check");
    assert_each_counted_once(&p);
}
