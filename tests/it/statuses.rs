//! Each row of the status table, and the commands that act on it.

use crate::rig::{project::summarise, *};

#[test]
fn a_new_patch_is_applied_once_and_is_then_ok() {
    let p = Project::with(&["a", "b"]);
    p.db.insert("done", [doc! { "_id": "b" }]);
    let status = p.json("status");
    assert_eq!(summarise(&status), "a New, b New");
    assert_eq!(
        (&status["patches"][0]["remaining"], &status["patches"][1]["remaining"]),
        (&json!(1), &json!(0))
    );
    p.ok("sync").has("applied   g/a.js").has("up() was not needed");
    assert_eq!((p.log(), p.statuses()), ("up a".into(), "a Ok, b Ok".into()));
    p.ok("sync").has("Nothing to do");
    assert_eq!(p.log(), "");
}

#[test]
fn an_updated_patch_only_has_its_record_refreshed() {
    let p = Project::with(&["a"]);
    p.ok("sync");
    p.log();
    p.edit("g/a.js", "'down a'", "'new down'");
    assert_eq!(p.statuses(), "a Updated");
    p.ok("patch diff").has("-  db.log.insertOne({ did: 'down a' });").has("+++ local down").lacks("local up");
    p.ok("sync");
    assert_eq!((p.log(), p.statuses()), ("".into(), "a Ok".into()));
    p.ok("patch remove g a.js");
    assert_eq!((p.log(), p.statuses()), ("new down".into(), "a New".into()));
}

#[test]
fn a_changed_patch_runs_the_stored_down_then_the_new_up() {
    let p = Project::with(&["a"]);
    p.ok("sync");
    p.log();
    // Its new test() is 0, and its new up() must run all the same.
    p.db.insert("done", [doc! { "_id": "b" }]);
    p.write("g/a.js", marker("b"));
    assert_eq!(p.statuses(), "a Changed");
    p.ok("sync");
    assert_eq!((p.log(), p.statuses()), ("down a, up b".into(), "a Ok".into()));
    assert_eq!(p.db.count("migrations", doc! {}), 1);
}

#[test]
fn degraded_patches_are_applied_again_only_on_request() {
    let p = Project::with(&["a", "b", "c"]);
    p.ok("sync");
    p.log();
    p.db.delete("done", doc! { "_id": { "$ne": "b" } });
    p.edit("g/c.js", "1 - db", "0 + 1 - db");
    assert_eq!(p.tested_statuses(), "a Degraded, b Ok, c Updated");
    let planned = p.json("sync --degraded --dry-run");
    assert_eq!(planned["steps"].as_array().unwrap().len(), 3);
    p.ok("sync --degraded");
    assert_eq!((p.log(), p.statuses()), ("up a, up c".into(), "a Ok, b Ok, c Ok".into()));
    p.db.delete("done", doc! {});
    p.ok("sync");
    assert_eq!(p.log(), "");
}

#[test]
fn each_test_is_taken_at_its_turn() {
    let p = Project::with(&["a", "b", "c"]);
    p.edit("g/a.js", "db.done.updateOne", "db.todo.insertOne({}); db.done.updateOne({ _id: 'c' }, { $set: { n: 1 } }, { upsert: true }); db.done.updateOne");
    p.edit("g/b.js", "1 - db.done.countDocuments({ _id: 'b' })", "db.todo.countDocuments()");
    p.edit("g/b.js", "db.done.updateOne", "db.todo.deleteMany({}); db.done.updateOne");
    p.ok("sync");
    assert_eq!(p.log(), "up a, up b");
    p.db.delete("done", doc! { "_id": { "$ne": "b" } });
    p.ok("sync --degraded");
    assert_eq!(p.log(), "up a, up b");
}

#[test]
fn a_test_that_starts_beside_the_last_record_keeps_its_output_and_failure() {
    let p = Project::with(&["a", "b", "c", "d"]);
    p.edit("g/b.js", "1 - db", "print('of b') || 0 * db");
    p.edit("g/c.js", "1 - db", "print('of c') || missing - db");
    let failed = p.run("sync --json").exits(1).json();
    assert_eq!((&failed["error"]["name"], &failed["error"]["phase"]), (&json!("c.js"), &json!("test")));
    assert_eq!((p.log(), p.statuses()), ("up a".into(), "a Ok, b Ok, c New, d New".into()));
    let history = p.json("history");
    let outputs: Vec<_> =
        history["history"].as_array().unwrap().iter().map(|entry| entry["output"].as_str()).collect();
    assert_eq!(outputs, [None, Some("of b\n"), Some("of c\n")]);
}

#[test]
fn removed_patches_stay_until_pruned_newest_first() {
    let p = Project::with(&["b"]);
    p.write("_lib/tag.js", "export const note = (did) => { db.log.insertOne({ did }); };");
    p.ok("sync");
    p.write(
        "g/a.js",
        "import { note } from '../_lib/tag.js';\n".to_owned()
            + &marker("a").replace("db.log.insertOne({ did: 'down a' })", "note('helper')"),
    );
    p.ok("sync");
    p.log();
    p.remove("g");
    p.remove("_lib");
    p.ok("sync").has("the database is ahead of this checkout");
    assert_eq!((p.log(), p.statuses()), ("".into(), "a Removed, b Removed".into()));
    p.ok("sync --prune");
    assert_eq!((p.log(), p.statuses()), ("helper, down b".into(), "".into()));
}

#[test]
fn a_patch_that_does_not_converge_is_recorded_and_verify_stops_there() {
    let p = Project::with(&["a", "b", "c"]);
    for name in ["g/a.js", "g/b.js"] {
        p.edit(name, "1 - db", "3 - db");
    }
    p.run("sync --verify").exits(1).has("test() is still 2");
    assert_eq!((p.log(), p.statuses()), ("up a".into(), "a Ok, b New, c New".into()));
    p.ok("patch sync").has("test() 3 → 2; Degraded").has("1 still Degraded");
    assert_eq!(p.log(), "up b, up c");
}

#[test]
fn all_runs_every_up_and_no_init_script() {
    let p = Project::with(&["a", "b"]);
    p.write("init/i.js", "db.log.insertOne({ did: 'init' })");
    p.ok("sync");
    assert_eq!(p.log(), "init, up a, up b");
    p.write("g/b.js", marker("c"));
    p.ok("sync --all");
    assert_eq!(p.log(), "up a, down b, up c");
    p.ok("patch sync --all");
    assert_eq!(p.log(), "up a, up c");
}

#[test]
fn remote_repairs_without_a_checkout() {
    let p = Project::with(&["a", "b"]);
    p.ok("sync");
    p.log();
    p.remove("");
    p.db.delete("done", doc! { "_id": "b" });
    p.ok("patch sync --remote").has("Nothing to do");
    p.ok("patch sync --remote --degraded");
    assert_eq!(p.log(), "up b");
}

#[test]
fn patch_apply_and_remove_work_on_one_patch() {
    let p = Project::with(&["a", "b"]);
    p.ok("patch apply g b");
    assert_eq!((p.log(), p.statuses()), ("up b".into(), "a New, b Ok".into()));
    p.ok("patch apply g b.js --force");
    assert_eq!(p.log(), "up b");
    p.ok("patch apply g a --no-exec");
    p.ok("patch remove g b --no-exec");
    assert_eq!((p.log(), p.statuses()), ("".into(), "a Ok, b New".into()));
    p.ok("patch apply g a");
    assert_eq!(p.log(), "up a");
    p.run("patch remove g b").exits(2).has("is not applied");
    p.run("patch apply h a").exits(2).has("did you mean `g`?");
}

#[test]
fn init_scripts_run_once_and_have_no_down() {
    let p = Project::with(&["a"]);
    p.write("init/1.js", "db.log.insertOne({ did: 'one' })");
    p.write("init/2.js", "await db.log.insertOne({ did: 'two' })");
    assert_eq!(summarise(&p.json("status --no-test")), "a New");
    p.ok("init apply 2");
    assert_eq!((p.log(), summarise(&p.json("init status"))), ("two".into(), "1 New, 2 Ok".into()));
    p.ok("init apply");
    assert_eq!(p.log(), "one");
    p.write("init/1.js", "// tidied\ndb.log.insertOne({ did: \"one\", });");
    p.edit("init/2.js", "two", "deux");
    assert_eq!(p.statuses(), "1 Ok, 2 Changed, a New");
    p.ok("init apply").has("miri init apply --force 2.js");
    assert_eq!(p.log(), "");
    p.ok("init apply --force 2.js");
    assert_eq!((p.log(), p.statuses()), ("deux".into(), "1 Ok, 2 Ok, a New".into()));
    p.ok("init remove 1");
    p.ok("init remove 2 --no-exec");
    assert_eq!(p.statuses(), "1 New, 2 New, a New");
    p.ok("init apply --no-exec");
    assert_eq!((p.log(), p.statuses()), ("".into(), "1 Ok, 2 Ok, a New".into()));
}

#[test]
fn one_throwing_test_spoils_only_its_row() {
    let p = Project::with(&["a", "b", "c"]);
    p.edit("g/b.js", "{ _id: 'b' });\nexport", "{ $nope: 1 });\nexport");
    let status = p.run("status --json").exits(1).json();
    assert_eq!(summarise(&status), "a New, b Error, c New");
    assert!(status["patches"][1]["error"].as_str().unwrap().contains("$nope"));
    assert_eq!((&status["patches"][2]["remaining"], &status["error"]["kind"]), (&json!(1), &json!("script")));
    p.run("sync").exits(1).has("g/b.js failed in test()");
    assert_eq!((p.log(), p.statuses()), ("up a".into(), "a Ok, b New, c New".into()));
}

#[test]
fn a_prettier_run_leaves_every_patch_ok() {
    let p = Project::new();
    p.write("_lib/h.ts", "export const pick=(a:any,b:any,c:any)=>a&&(b&&c)");
    p.write("init/seed.js", "db.users.insertMany([{'a':.50,\"b\":0XAB,1:1E3}]);;");
    p.write(
        "g/a.js",
        "import {pick} from '../_lib/h'\nconst re=/a/mi,at=new Date\nexport const test=_=>(db.users.countDocuments({'a':re,\"b-c\":'it\\'s'}))\n\
         export function up(){if(pick(1,2,3))db.users.updateMany({},{$set:{at,n:(1+2)*3,t:`a${(1)}`,o:(at?.a).b}});else;}\n\
         export const down=async()=>{for(const x of[1,2,])await(x)}",
    );
    p.ok("baseline");
    for style in [
        "--single-quote",
        "--no-semi --use-tabs --print-width 20 --quote-props consistent --end-of-line crlf --arrow-parens avoid",
    ] {
        let before = p.read("g/a.js");
        process::run(
            p.program(project::repository("node_modules/.bin/prettier"))
                .args(style.split(' '))
                .args(["--write", "migrations"]),
        );
        assert_ne!(p.read("g/a.js"), before);
        assert_eq!(p.statuses(), "seed Ok, a Ok");
    }
}
