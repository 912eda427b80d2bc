//! Partial syncs, rollbacks, renames, hooks and protected environments.

use crate::rig::{terminal::Terminal, *};

#[test]
fn sync_and_baseline_stop_where_they_are_told() {
    let p = Project::with(&["a", "b", "c"]);
    ["d", "e"].iter().for_each(|tag| p.write(&format!("h/{tag}.js"), marker(tag)));
    p.write("_repeatable/r.js", "db.log.insertOne({ did: 'repeatable' })");
    p.ok("baseline --to g/a");
    p.ok("sync --steps 1");
    assert_eq!(p.log(), "up b");
    p.ok("sync --to g");
    assert_eq!(p.log(), "up c");
    p.ok("sync --to h/d.js");
    assert_eq!((p.log(), p.statuses()), ("up d".into(), "a Ok, b Ok, c Ok, d Ok, e New, r New".into()));
    p.run("sync --to h/x").exits(2).has("there is no h/x");
}

#[test]
fn rollback_follows_the_order_of_application() {
    let p = Project::with(&["d", "e"]);
    p.ok("baseline");
    for tag in ["c", "b"] {
        p.write(&format!("g/{tag}.js"), marker(tag));
        p.ok("status --no-test").has("out of order: sorts before the applied g/e.js");
        p.ok("baseline");
    }
    ["a", "f"].iter().for_each(|tag| p.write(&format!("g/{tag}.js"), marker(tag)));
    // Repairing the others does not make them part of this run.
    p.ok("sync --degraded");
    p.log();
    let planned = |words: &str| {
        p.json(&format!("rollback --dry-run {words}"))["steps"]
            .as_array()
            .unwrap()
            .iter()
            .map(|step| &step["name"].as_str().unwrap()[..1])
            .collect::<String>()
    };
    assert_eq!(
        [planned(""), planned("--steps 3"), planned("--last-run"), planned("--to g/d"), planned("--to g")],
        ["f", "fab", "fa", "fabce", ""]
    );
    p.edit("g/b.js", "'down b'", "'local down'");
    p.ok("rollback --to g/c");
    assert_eq!(
        (p.log(), p.statuses()),
        ("down f, down a, down b".into(), "a New, b New, c Ok, d Ok, e Ok, f New".into())
    );
    p.run("rollback --to g/a").exits(2).has("is not applied");
}

#[test]
fn a_renamed_patch_only_has_its_record_moved() {
    let p = Project::with(&["a", "b"]);
    p.ok("baseline");
    let record = p.db.one("migrations", doc! { "name": "a.js" });
    p.remove("g/a.js");
    p.write("h/z.ts", format!("// moved\n{}", marker("a").replacen("()", "(): number", 1)));
    assert_eq!(p.statuses(), "b Ok, z.ts Renamed");
    p.ok("sync --prune").has("moved     h/z.ts  (same code as g/a.js)");
    let moved = p.db.one("migrations", doc! { "group": "h", "name": "z.ts" });
    assert_eq!(
        ["_id", "order", "appliedAt"].map(|field| moved.get(field)),
        ["_id", "order", "appliedAt"].map(|field| record.get(field))
    );
    assert_eq!((p.log(), p.statuses()), ("".into(), "b Ok, z.ts Ok".into()));
}

#[test]
fn repeatables_and_hooks_run_when_there_is_work() {
    let p = Project::with(&["a"]);
    for (path, did) in [
        ("_hooks/before/1.js", "before"),
        ("_hooks/after/1.js", "after"),
        ("_repeatable/r.js", "r1"),
        ("init/i.js", "init"),
    ] {
        p.write(path, format!("db.log.insertOne({{ did: '{did}' }})"));
    }
    p.ok("sync");
    assert_eq!(p.log(), "before, init, up a, r1, after");
    p.write("_repeatable/r.js", "db.log.insertOne({did:\"r1\"}); // the same");
    p.ok("sync --degraded");
    assert_eq!(p.log(), "");
    p.write("_repeatable/r.js", "export const up = () => db.log.insertOne({ did: 'r2' });");
    p.db.delete("done", doc! {});
    p.ok("sync --degraded");
    assert_eq!(p.log(), "before, up a, r2, after");
    p.write("indexes/users.json", r#"[{ "a": 1 }]"#);
    p.write("_hooks/before/2.js", "throw new Error('not now')");
    p.run("sync").exits(1).has("_hooks/before/2.js failed: Error: not now");
    assert_eq!((p.log(), p.db.collections().contains(&"users".into())), ("before".into(), false));
}

#[test]
fn a_protected_environment_asks_before_a_down_or_a_drop() {
    let p = Project::with(&["a", "b"]);
    p.configure(json!({ "environments": { "default": { "protected": true } } }));
    p.write("indexes/users.json", r#"[{ "a": 1 }]"#);
    p.ok("sync");
    p.log();
    p.run("rollback").exits(2).has("revert g/b.js").has("--yes");
    p.write("indexes/users.json", "[]");
    p.run("sync").exits(2).has("drop index users.a_1");
    assert_eq!(p.db.index_names("users"), ["a_1"]);
    p.ok("sync --yes");
    for (answer, last_words, code, log) in [("no", "declined", 2, ""), ("yes", "Done", 0, "down b")] {
        let mut terminal = Terminal::start(&mut p.command("rollback"));
        terminal.wait_for("g/b.js  (rollback");
        terminal.wait_for("Type `yes`");
        terminal.type_line(answer);
        terminal.finish(last_words, code);
        assert_eq!(p.log(), log);
    }
}

#[test]
fn status_check_sees_every_kind_of_drift() {
    let p = Project::with(&["a"]);
    p.ok("baseline");
    p.run("status --check").exits(3).has("Degraded");
    for (path, text) in [
        ("init/i.js", "1"),
        ("indexes/users.json", r#"[{ "a": 1 }]"#),
        ("_schema/users.json", "{}"),
        ("g/b.js", &marker("b")),
    ] {
        p.ok("status --check --no-test");
        p.write(path, text);
        p.run("status --check --no-test --json").exits(3).json();
        p.remove(path);
    }
}

#[test]
fn the_library_migrates_at_start_up() {
    use miri::{ErrorKind, Event, Miri, Rollback, Settings, Status, StatusOptions, SyncOptions};
    let p = Project::with(&["a", "b"]);
    let example =
        std::path::Path::new(env!("CARGO_BIN_EXE_miri")).with_file_name("examples/migrate_on_start");
    Ran::of(&mut p.program(example)).ok().has("Apply g/b.js\nready after 2 steps");
    assert_eq!(p.log(), "up a, up b");

    // The scrubbed home of the other tests, for a mongosh that this very process starts.
    let mongosh =
        p.script("mongosh", &format!("export HOME='{}'; exec mongosh \"$@\"", p.beside("home").display()));
    let settings = Settings::builder()
        .config_file(p.root.join(".mirirc"))
        .set("mongosh", mongosh.display())
        .set("protected", true)
        .load()
        .unwrap();
    let (sender, events) = std::sync::mpsc::channel();
    let miri = Miri::new(settings).on_event(move |event| {
        if let Event::Finished(step) = event {
            sender.send(step.to_string()).unwrap();
        }
    });
    // Spawned, which only futures that are `Send` can be.
    let application = async move {
        assert_eq!(miri.rollback(&Rollback::Steps(1)).await.unwrap_err().kind(), ErrorKind::Input);
        miri.clone().on_confirm(|steps| steps.len() == 1).rollback(&Rollback::Steps(1)).await.unwrap();
        let mut options = SyncOptions::default();
        options.dry_run = true;
        (miri.status(StatusOptions::default()).await.unwrap(), miri.sync(&options).await.unwrap())
    };
    let (status, plan) = database::block_on(async { tokio::spawn(application).await.unwrap() });
    assert_eq!((status[1].status, status[1].remaining, plan.steps.len()), (Status::New, Some(1), 1));
    assert_eq!((p.log(), events.try_iter().count()), ("down b".into(), 1));
}

#[test]
fn steps_count_degraded_patches_too() {
    let p = Project::with(&["a", "b", "c"]);
    p.ok("sync");
    p.log();
    p.db.delete("done", doc! { "_id": { "$ne": "a" } });
    p.write("g/d.js", marker("d"));
    p.write("_repeatable/r.js", "db.log.insertOne({ did: 'r' })");
    assert_eq!(p.json("sync --degraded --steps 1 --dry-run")["steps"].as_array().unwrap().len(), 1);
    p.ok("sync --degraded --steps 1");
    assert_eq!(p.log(), "up b");
    p.ok("sync --degraded --steps 2");
    assert_eq!(p.log(), "up c, up d, r");
}

#[test]
fn a_diff_shows_the_helpers_and_data_that_changed() {
    let p = Project::new();
    p.write("_lib/data.json", "{\n  \"country\": \"Österreich\"\n}");
    p.write("_lib/keys.js", "export default { a: 1 };");
    p.write("_repeatable/r.js", "print(1)");
    let imports = "import data from '../_lib/data.json'; import keys from '../_lib/keys.js';";
    p.write("g/a.js", imports.to_owned() + &marker("a").replace("'up a'", "[data, keys]"));
    p.ok("baseline");
    p.edit("_lib/data.json", "Österreich", "Schweiz");
    p.edit("_lib/keys.js", "a:", "b:");
    p.write("_repeatable/r.js", "print(2)");
    p.ok("patch diff").has("+  \"country\": \"Schweiz\"").has("+export default { b: 1 };").has("+print(2)");
}
