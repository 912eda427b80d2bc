//! How mongosh is found, started and kept from secrets.

use std::fs;

use crate::rig::{
    process::{program, run},
    project::files_under,
    *,
};

fn counting_mongosh(p: &Project, first: &str) -> impl Fn() -> usize + use<> {
    let starts = p.beside("starts");
    let wrapper = p.script(
        "mongosh",
        &format!("{first}\necho >>'{}'\n'{}' \"$@\"", starts.display(), program("mongosh").display()),
    );
    p.configure(json!({ "mongosh": wrapper }));
    move || fs::read(&starts).map_or(0, |lines| lines.len())
}

fn needing_the_rewriter() -> Project {
    let p = Project::with(&["a"]);
    p.edit("g/a.js", "export", "for (const _ of []); export");
    p
}

#[test]
fn one_mongosh_serves_a_run_and_none_starts_without_work() {
    let tags: Vec<String> = (0..120).map(|number| format!("p{number}")).collect();
    let p = Project::with(&tags.iter().map(String::as_str).collect::<Vec<_>>());
    p.write("init/i.js", "db.createCollection('users')");
    p.write("_hooks/before/h.js", "print('hook')");
    let starts = counting_mongosh(&p, "");
    p.ok("sync");
    // mongosh 2.0 refuses a flag, is asked for its version, and starts again without the flag.
    let once = if has_mongosh_2_0() { 3 } else { 1 };
    assert_eq!((starts(), p.db.count("done", doc! {})), (once, 120));
    p.edit("g/p0.js", "'down p0'", "'updated'");
    for idle in
        ["sync", "sync", "status --no-test", "patch diff", "history", "indexes sync", "rollback --dry-run"]
    {
        p.ok(idle);
    }
    assert_eq!(starts(), once);
    p.db.delete("done", doc! { "_id": "p110" });
    p.ok("status").has("119 Ok, 1 Degraded");
    assert_eq!(starts(), 2 * once);
}

#[test]
fn a_mongosh_without_the_rewriter_flag_falls_back_to_load() {
    let p = needing_the_rewriter();
    let _ = counting_mongosh(
        &p,
        r#"case "$*" in *exposeAsyncRewriter*) echo unrecognized option >&2; exit 1;; esac"#,
    );
    p.ok("sync");
    assert_eq!((p.log(), p.temporary_files()), ("up a".into(), vec![]));
}

#[test]
fn a_missing_old_or_legacy_shell_says_how_to_get_mongosh() {
    let p = Project::with(&["a"]);
    p.write("indexes/users.json", r#"[{ "a": 1 }]"#);
    let without = || Ran::of(p.command("sync").env("PATH", p.beside(""))).exits(1).has("npm install mongosh");
    without().has("mongosh is not on PATH");
    assert!(!p.db.collections().contains(&"users".into()));
    let legacy = p.script("mongo", r#"[ "$1" = --version ] && echo 'MongoDB shell version v4.4.29'"#);
    without().has("the legacy `mongo` shell");
    let old = p.script("old", r#"[ "$1" = --version ] && echo 1.10.6"#);
    for (shell, message) in [
        (legacy, "is the legacy `mongo` shell"),
        (old, "mongosh 1.10.6 is too old"),
        (p.beside("none"), "is not a program"),
    ] {
        Ran::of(p.command("sync --mongosh").arg(shell))
            .exits(1)
            .has(message)
            .has("mongodb.com/try/download/shell");
    }
    assert_eq!(p.statuses(), "a New");
}

#[test]
fn env_values_arrive_unchanged_and_secrets_are_nowhere_else() {
    let p = Project::on(Mongod::shared_with_auth());
    p.db.command(doc! { "createUser": "app", "pwd": "p#@/%PASSWORD", "roles": ["readWrite"] });
    p.configure(json!({ "db": p.uri().replace("//", "//app:${PW}@") }));
    let value = "TOKEN \"a\" 'b' `c` ${d} \\ \nsecond TOKEN é😀\u{2028}";
    p.write("init/i.js", "db.got.insertOne({ _id: __env.VALUE, keys: Object.keys(__env), n: __env.DB });");
    p.write(
        "g/a.js",
        "export const test = () => db.got.countDocuments({ _id: __env.VALUE }), down = () => {};
         export const up = () => { db.got.updateOne({ _id: __env.VALUE }, { $set: { seen: 1 } }); print('waiting');
           while (!db.go.findOne()) sleep(20); db.got.insertOne({ _id: __env.VALUE }); };",
    );
    let mut sync = p.command("sync");
    let mut running = Running::start(
        sync.env("MIRI_VALUE", value).env("MIRI_DB", "007").env("PW", "p%23%40%2F%25PASSWORD"),
    );
    running.wait_for("waiting");

    let on_disk = || {
        let files = [files_under(&p.beside("tmp")), files_under(&p.beside("home"))].concat();
        assert!(files.iter().any(|file| file.to_string_lossy().ends_with("_log")), "mongosh wrote no log");
        files
            .iter()
            .filter_map(|file| fs::read(file).ok())
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
            .collect::<String>()
    };
    let pids = format!("{},{}", running.pid(), running.mongosh().unwrap());
    let during = run(std::process::Command::new("ps").args(["-ww", "-o", "args=", "-p", &pids])) + &on_disk();
    p.db.insert("go", [doc! {}]);
    let output = running.finish().exits(1).has("duplicate key").has("app:***@").text();
    let state = format!("{:?}{:?}", p.db.all("migrations"), p.db.all("migrations_journal"));
    for (place, text) in [("during", during), ("after", on_disk()), ("output", output), ("state", state)] {
        assert!(!text.contains("TOKEN") && !text.contains("PASSWORD"), "{place}: {text}");
    }
    assert_eq!(p.db.all("got"), [doc! { "_id": value, "keys": ["DB", "VALUE"], "n": "007", "seen": 1 }]);
}

#[test]
fn the_rewriter_cache_is_private_and_verified() {
    use std::os::unix::fs::PermissionsExt;
    let p = needing_the_rewriter();
    let remaining = || p.json("status")["patches"][0]["remaining"].clone();
    assert_eq!(remaining(), 1);
    let folder = p.beside("home/.cache/miri/rewritten");
    let mut entries = files_under(&folder);
    if has_mongosh_2_0() {
        return assert_eq!(entries.len(), 0);
    }
    entries.retain(|entry| fs::read_to_string(entry).unwrap().contains("1 - ("));
    let [entry] = &entries[..] else { panic!("one entry has the code") };
    assert_eq!(folder.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    let sound = fs::read_to_string(entry).unwrap();
    fs::write(entry, sound.replace("1 - (", "5 - (")).unwrap();
    assert_eq!((remaining(), fs::read_to_string(entry).unwrap()), (json!(1), sound));
    let written = entry.metadata().unwrap().modified().unwrap();
    assert_eq!((remaining(), entry.metadata().unwrap().modified().unwrap()), (json!(1), written));
}
