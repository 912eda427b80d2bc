//! `miri undo <patch>`.

use super::*;

fn keeping_images() -> Project {
    let p = with_users(Project::new());
    p.configure(json!({ "undo": true }));
    p
}

#[test]
fn a_half_done_patch_is_undone_beneath_a_hotfix_and_the_application_keeps_its_writes() {
    let p = keeping_images();
    p.write("g/1.js", counting());
    p.ok("sync");
    slow_runner(&p).kill();
    p.expire_lock();
    let runner = slow_runner(&p);
    p.db.update("users", doc! { "_id": 0 }, doc! { "$set": { "n": 50 } });
    p.write("g/2.js", setting("plan", "'free'"));
    p.ok("sync");

    p.run("undo g/1 --yes").exits(3).has("users, _id 0, n");
    runner.finish().ok();
    assert_eq!(p.db.count("users", doc! { "n": 0, "plan": "free" }), USERS as u64 - 1);
    assert_eq!((p.db.count("users", doc! { "n": 50 }), p.statuses()), (1, "1 New, 2 Ok".into()));
    assert_eq!(p.db.count("migrations_checkpoints", doc! {}), 0);
}

#[test]
fn a_finished_patch_comes_back_byte_for_byte() {
    let p = Project::new();
    p.configure(json!({ "undo": true }));
    p.db.insert(
        "users",
        (0..700)
            .map(|id| doc! { "_id": id, "old": 5.0, "n": 0, "map": { "9": 1_i64, "1": id }, "odd": id % 2 }),
    );
    let before = p.db.all("users");
    let up = "db.users.updateMany({}, { $inc: { n: 1, 'map.9': 1 } }); db.users.updateMany({}, { $rename: { old: 'new' } });
        db.users.updateMany({}, [{ $replaceWith: { $mergeObjects: [{ _id: '$_id', first: 1 }, '$$ROOT'] } }]); db.users.deleteMany({ odd: 1 })";
    p.write("g/1.js", background("{ n: 0 }", up));
    p.ok("sync --finish");
    p.ok("undo 1 --yes");
    let bytes =
        |all: Vec<Document>| Vec::from_iter(all.iter().map(|one| mongodb::bson::to_vec(one).unwrap()));
    assert!(bytes(p.db.all("users")) == bytes(before), "{}", p.db.all("users")[0]);
}

#[test]
fn later_steps_on_its_fields_must_go_first() {
    let p = keeping_images();
    p.write("g/1.js", setting("code", "'$_id'"));
    p.write("g/2.js", setting("plan", "'free'"));
    p.write("g/3.js", setting("label", "{ $toString: '$code' }"));
    p.ok("sync");
    p.write(
        "g/4.js",
        background("{ code: 5, flag: null }", "db.users.updateMany(pending, { $set: { flag: 1 } })"),
    );
    p.ok("sync");
    p.run("undo g/1 --yes").exits(2).has("g/3.js: `miri undo g/3.js`").lacks("g/2.js");
    p.run("undo g --yes").exits(2).has("does not name one patch");
    p.ok("undo g/3 --yes");
    p.ok("undo g/1 --yes").has("it was only queued");
    assert_eq!(p.statuses(), "1 New, 2 Ok, 3 New, 4 New");
    assert_eq!(p.db.one("users", doc! { "_id": 5 }), doc! { "_id": 5, "n": 0, "plan": "free" });

    p.write("indexes/users.json", r#"[[{ "code": 1 }, { "unique": true }]]"#);
    p.ok("sync --to g/1");
    p.run("undo g/1 --yes").exits(2).has("index users.code_1");
}

#[test]
fn the_limit_is_checked_before_the_work_begins() {
    let p = keeping_images();
    p.configure(json!({ "undoLimit": "100kB" }));
    p.write("g/1.js", counting());
    p.ok("sync").has("warning: g/1.js would need about");
    p.run("background run").exits(2).has("`undoLimit` leaves 100");
    assert_eq!((done(&p), p.statuses()), (0, "1 Queued".into()));
    p.ok("background run --no-undo");
    assert_each_counted_once(&p);
}

#[test]
fn a_plain_undo_takes_back_the_queueing_and_not_the_deploy_before_it() {
    let p = keeping_images();
    p.write("g/0.js", setting("a", "1"));
    p.write("g/1.js", counting());
    p.ok("sync");
    let stays_applied = || assert_eq!(p.db.count("users", doc! { "a": 1 }), USERS as u64);
    p.ok("undo --steps 1 --yes").has("only queued").lacks("g/0.js");
    p.ok("sync");
    p.ok("undo --yes").has("only queued").lacks("g/0.js");
    stays_applied();

    p.write("_hooks/after/1.js", "print('after');");
    p.ok("sync");
    p.ok("undo --yes").has("only queued");
    p.ok("background run");
    assert_eq!(done(&p), 0);
    stays_applied();

    p.ok("sync");
    p.ok("background run");
    p.ok("undo --yes").has("g/1.js returns to the queue");
}
