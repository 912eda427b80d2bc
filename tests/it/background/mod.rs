//! Background patches: their batches, the queue, and the commands that meet it.

mod batches;
mod deploys;
mod runner;
mod undo;

use crate::rig::*;

const USERS: i32 = 1500;

/// A background patch on `users` that is pending as long as `test` says.
fn background(test: &str, up: &str) -> String {
    format!("export const background = true;\n{}", project::patch_on_users(test, up, ""))
}

/// Adds 1 to each `n` without a filter, so that a document which is changed twice shows.
fn counting() -> String {
    background("{ n: 0 }", "print(JSON.stringify(db.users.updateMany({}, { $inc: { n: 1 } })))")
}

fn setting(field: &str, value: &str) -> String {
    let up = format!("db.users.updateMany(pending, [{{ $set: {{ {field}: {value} }} }}])");
    project::patch_on_users(
        &format!("{{ {field}: null }}"),
        &up,
        &format!("db.users.updateMany({{}}, {{ $unset: {{ {field}: 1 }} }})"),
    )
}

fn with_users(p: Project) -> Project {
    p.db.insert("users", (0..USERS).map(|id| doc! { "_id": id, "n": 0 }));
    p
}

/// A project in which `g/1.js` counts, and is queued.
fn queued() -> Project {
    let p = with_users(Project::new());
    p.write("g/1.js", counting());
    p.ok("sync");
    p
}

fn done(p: &Project) -> u64 {
    p.db.count("users", doc! { "n": 1 })
}

/// Starts a runner that is too slow to finish, and waits until it has written.
fn slow_runner(p: &Project) -> Running {
    p.ok("background resume --max-rate 20");
    let (before, runner) = (done(p), p.start("background run"));
    wait_until("the runner has written", || done(p) > before);
    runner
}

/// Leaves the queued patch half done, and nobody at work on it.
fn begin(p: &Project) {
    let runner = slow_runner(p);
    runner.ctrl_c();
    runner.finish().exits(130);
    p.ok("background resume --max-rate 0");
}

#[track_caller]
fn assert_each_counted_once(p: &Project) {
    assert_eq!(done(p), p.db.count("users", doc! {}));
}
