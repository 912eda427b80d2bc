//! What a trial may do to the server, and what it must not.

use super::*;

fn has_copies(p: &Project) -> bool {
    p.db.collections().iter().any(|name| name.contains("_trial_"))
}

#[test]
fn a_trial_needs_only_read_write_and_works_on_a_standalone_server() {
    for server in [Mongod::shared_with_auth(), Mongod::shared()] {
        let p = Project::on(server);
        if server.port == Mongod::shared_with_auth().port {
            p.use_role("readWrite");
        }
        holds_one_repair_and_runs_another(&p);
    }
}

/// Also run behind a router.
pub fn holds_one_repair_and_runs_another(p: &Project) {
    let backfill = "miri.backfill({ collection: c, filter: q, update: () => ({ $set: { b: 1 } }) })";
    chain(
        p,
        "g",
        &[
            counting("users", "{ a: null }", "c.updateMany({}, { $set: { a: 0 } })"),
            counting("users", "{ b: null }", backfill),
        ],
    );
    p.ok("sync");
    p.db.insert("users", crowd(doc! {}).chain([doc! { "_id": 1, "a": 5 }]));
    p.ok("sync --degraded").has("g/1.js is held: it would replace users.a in _id 1");
    assert_eq!((p.db.count("users", doc! { "a": 5 }), p.db.count("users", doc! { "b": 1 })), (1, 1501));
    assert!(!has_copies(p) && p.db.count("migrations_checkpoints", doc! {}) == 0);
}

#[test]
fn the_applications_collections_see_no_write_and_the_script_prints_nothing() {
    let p = Project::new();
    let sibling = Project::new();
    let up = format!(
        "print('working'); c.createIndex({{ at: 1 }}, {{ expireAfterSeconds: 0 }}); db.createCollection('made'); db.log.insertOne({{ did: 'x' }}); \
         db.getSiblingDB('{}').audit.insertOne({{}}); db.old.drop(); c.findOneAndUpdate({{}}, {{ $set: {{ a: 0 }} }}); \
         c.aggregate([{{ $lookup: {{ from: 'users', localField: '_id', foreignField: '_id', as: 'self' }} }}, {{ $out: 'joined' }}]).toArray()",
        sibling.db.name()
    );
    p.write("g/1.js", counting("users", "{ a: null }", &up));
    p.ok("sync");
    p.db.insert("users", [doc! { "_id": 1, "a": 5 }, doc! { "_id": 2 }]);
    p.db.insert("old", [doc! { "_id": 1 }]);
    let before = (p.db.hash(), p.db.indexes("users"));
    p.ok("sync --degraded --undo").has("g/1.js is held").lacks("working");
    assert_eq!(((p.db.hash(), p.db.indexes("users")), sibling.db.collections()), (before, vec![]));
}

#[test]
fn copies_have_the_collation_and_the_indexes_but_no_validator() {
    let p = Project::new();
    p.db.command(doc! { "create": "users", "collation": { "locale": "en", "strength": 2 } });
    p.db.create_indexes("users", [("by_role", doc! { "role": 1 })]);
    let up = "c.updateMany({ role: 'admin' }, { $set: { level: 9 } }, { hint: 'by_role' })";
    p.write("g/1.js", counting("users", "{ role: 'admin', level: null }", up));
    p.ok("sync");
    p.db.insert(
        "users",
        [doc! { "_id": 1, "role": "ADMIN", "level": 3 }, doc! { "_id": 2, "role": "Admin" }],
    );
    p.db.command(doc! { "collMod": "users", "validator": { "role": "none" } });
    p.ok("sync --degraded").has("it would replace users.level in _id 1");
}

#[test]
fn a_script_that_reaches_outside_or_cannot_be_redirected_is_never_tried() {
    let p = Project::new();
    let fill = "c.updateMany(q, { $set: { a: 1 } })";
    let note = "require('node:fs').appendFileSync('ran.txt', c.getName())";
    let later = |name: &str| updating(name, "{ a: 1 }", "{ $set: { a: 2 } }");
    chain(&p, "a", &[counting("a", "{ a: null }", &format!("{note}; {fill}"))]);
    chain(&p, "b", &[counting("b", "{ a: null }", &format!("{note}; {fill}")), later("b")]);
    chain(
        &p,
        "c",
        &[
            counting("c", "{ a: null }", &format!("try {{ db.x.renameCollection('y'); }} catch {{}} {fill}")),
            later("c"),
        ],
    );
    chain(
        &p,
        "d",
        &[counting("d", "{ a: null }", fill), counting("d", "{ a: 1 }", &format!("{note}; c.deleteMany(q)"))],
    );
    chain(
        &p,
        "e",
        &[counting("e", "{ a: null }", &format!("{note}; c.updateMany({{}}, {{ $set: {{ a: 1 }} }})"))],
    );
    p.ok("sync");
    ["a", "b", "c", "d", "e", "x"].iter().for_each(|name| p.db.insert(name, [doc! { "_id": 1 }]));
    p.db.insert("e", [doc! { "_id": 2, "a": 5 }]);
    p.ok("status").has("held: miri cannot try it, since b/1.js may reach outside the database with `fs`, and b/2.js changes b.a");
    p.ok("sync --degraded")
        .has("add `export const supersedes = ['b/1']` to b/2.js")
        .has("c/1.js is held: miri cannot try it, since it sends the command `renameCollection`")
        .has("d/1.js is held: miri cannot try it, since d/2.js may reach outside")
        .has(
            "e/1.js is held: it would replace e.a in documents that its test() does not count, such as _id 2",
        );
    assert_eq!(
        (p.read("../ran.txt"), p.db.count("x", doc! {}), p.db.count("a", doc! { "a": 1 })),
        ("a".into(), 1, 1)
    );
}

#[test]
fn work_that_a_failed_script_leaves_running_never_reaches_the_real_collection() {
    let p = Project::new();
    let late = "(async () => { await require('util').promisify(require('crypto').pbkdf2)('a', 'b', 3e5, 8, 'sha256'); await c.updateMany({}, { $set: { late: true } }); })()";
    chain(
        &p,
        "g",
        &[
            counting("users", "{ a: null }", &format!("{late}; throw new Error('no')")),
            updating("users", "{ a: 1 }", "{ $set: { a: 2 } }"),
        ],
    );
    p.ok("sync");
    p.write("h/1.js", marker("a").replace("db.log.insertOne", "sleep(1000); db.log.insertOne"));
    p.db.insert("users", [doc! { "_id": 1 }]);
    p.ok("sync --degraded").has("fails on the copies");
    assert_eq!((p.db.all("users"), p.log()), (vec![doc! { "_id": 1 }], "up a".into()));
}

#[test]
fn the_copies_go_after_ctrl_c_and_with_the_next_run_after_a_kill() {
    let p = Project::new();
    p.write(
        "g/1.js",
        counting("users", "{ a: null }", "sleep(100_000); c.updateMany(q, { $set: { a: 1 } })"),
    );
    p.ok("sync");
    p.db.insert("users", [doc! { "_id": 1 }]);
    let running = p.start("sync --degraded");
    wait_until("the trial has its copies", || has_copies(&p));
    running.ctrl_c();
    running.finish().exits(130);
    assert!(!has_copies(&p));

    let running = p.start("sync --degraded");
    wait_until("the trial has its copies", || has_copies(&p));
    running.kill();
    p.expire_lock();
    p.ok("sync").has("Nothing to do");
    assert_eq!((has_copies(&p), p.statuses()), (false, "1 Ok".into()));
}
