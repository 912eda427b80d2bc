//! The released interface. Additions pass; a removal or a rename fails.

use std::{collections::BTreeSet, path::Path};

use miri::{
    Action, Error, ErrorKind, Event, Miri, Progress, Report, Rollback, ScriptStatus, Settings,
    SettingsBuilder, Status, StatusOptions, Step, Subject, SyncOptions, Target,
};

use crate::rig::{project::repository, *};

/// `fixtures/released/<list>.txt` has one item a line. `UPDATE_RELEASED=1` adds today's, for a release.
#[track_caller]
fn assert_keeps(list: &str, today: BTreeSet<String>) {
    let path = repository(&format!("fixtures/released/{list}.txt"));
    let released = std::fs::read_to_string(&path).unwrap();
    let gone: Vec<&str> = released.lines().filter(|item| !today.contains(*item)).collect();
    assert!(gone.is_empty(), "these were released, and are gone: {gone:#?}");
    if std::env::var_os("UPDATE_RELEASED").is_some() {
        std::fs::write(path, today.into_iter().map(|item| item + "\n").collect::<String>()).unwrap();
    }
}

/// The command, its flags, their choices and its arguments' positions, then the same of its subcommands.
fn spellings(p: &Project, command: &str, found: &mut BTreeSet<String>) {
    let (help, mut heading, mut position) = (p.ok(&format!("{command} --help")).stdout, "", 0);
    found.insert(format!("miri{command}"));
    for line in help.lines() {
        let item = line.trim_start().split("  ").next().unwrap();
        match (heading.to_lowercase(), line.len() - line.trim_start().len()) {
            (_, 0) => heading = line,
            (heading, 2) if heading.ends_with("commands:") && item != "help" => {
                spellings(p, &format!("{command} {item}"), found)
            }
            (heading, 2) if heading == "arguments:" => {
                position += 1;
                found.insert(format!("miri{command} <argument {position}>"));
            }
            (heading, 2 | 6) if heading.ends_with("options:") => {
                let value = if item.contains('<') { " <value>" } else { "" };
                let flags = item.split([',', ' ']).filter(|word| word.starts_with('-'));
                found.extend(flags.map(|flag| format!("miri{command} {flag}{value}")));
            }
            _ => {}
        }
    }
    let help = help.split_whitespace().collect::<Vec<_>>().join(" ");
    for choices in help.split("[possible values: ").skip(1) {
        let choices = choices.split(']').next().unwrap().split(", ");
        found.extend(choices.map(|choice| format!("miri{command} {choice}")));
    }
}

#[test]
fn every_command_and_flag_stays() {
    let mut found = BTreeSet::new();
    spellings(&Project::new(), "", &mut found);
    assert_keeps("commands", found);
}

#[test]
fn every_config_key_stays() {
    let config = Project::new().json("config");
    let keys = config["settings"].as_array().unwrap().iter();
    assert_keeps("config-keys", keys.map(|setting| setting["key"].as_str().unwrap().into()).collect());
}

#[test]
fn every_script_global_stays() {
    let p = Project::new();
    let names = "db __env miri miri.backfill miri.environment module exports require require.resolve __filename __dirname \
                 print printjson sleep load use ObjectId ISODate UUID NumberInt NumberLong NumberDecimal";
    let prints: String = names.split(' ').map(|name| format!("print('{name}', typeof {name});")).collect();
    p.write("g/a.js", marker("a").replace("db.log.insertOne({ did: 'up a' });", &prints));
    assert_keeps("script-globals", p.ok("sync").stderr.lines().map(String::from).collect());
}

fn field_paths(path: &str, value: &Value, found: &mut BTreeSet<String>) {
    found.insert(path.into());
    for (name, member) in value.as_object().into_iter().flatten() {
        field_paths(&format!("{path}.{name}"), member, found);
    }
    value.as_array().into_iter().flatten().for_each(|item| field_paths(path, item, found));
}

/// Runs `commands`, which are parted by `|`, and notes each one's exit code and JSON fields.
fn note_replies(p: &Project, when: &str, commands: &str, found: &mut BTreeSet<String>) {
    for words in commands.split('|') {
        let ran = p.run(&format!("{words} --json"));
        found.insert(format!("{when}: {words}: exit {}", ran.code.unwrap()));
        field_paths(&format!("{when}: {words}: "), &ran.json(), found);
    }
}

#[test]
fn every_json_field_and_exit_code_stays() {
    let (p, mut found) = (Project::new(), BTreeSet::new());
    let mut run = |when: &str, commands: &str| note_replies(&p, when, commands, &mut found);
    run("empty", "setup|create one --dry-run|completions bash|config|doctor|exec --eval 1|no-such-command");
    p.db.insert("users", [doc! { "_id": 1, "name": "Ann" }]);
    p.write("g/a.js", marker("a"));
    p.write("init/i.js", "db.users.updateMany({}, { $set: { seen: true } })");
    p.write("indexes/users.json", r#"[{ "name": 1 }]"#);
    p.write("_schema/users.json", r#"{ "validator": { "name": { "$type": "string" } } }"#);
    run("new", "status --check|init status|indexes status|schema status|rehearse|sync --dry-run|sync");
    run("applied", "history|rollback --dry-run|indexes pull --dry-run --force|import mongo-migrate");
    p.edit("g/a.js", "'down a'", "'other'");
    p.write("g/b.js", "export const test = () => 1, up = () => db.users.insertOne({ _id: 1 }), down = up;");
    run("failing", "check|patch diff|sync|repair");
    let interrupted = doc! { "$set": { "outcome": "interrupted" } };
    p.db.update("migrations_journal", doc! { "open": true }, interrupted);
    run("interrupted", "sync");
    let expires = mongodb::bson::DateTime::MAX;
    p.db.insert("migrations_lock", [doc! { "_id": "lock", "run": "other", "expiresAt": expires }]);
    run("locked", "sync --lock-timeout 0|unlock --force");
    p.write("g/c.js", "(");
    run("broken", "sync");
    assert_keeps("json", found);
}

#[test]
fn every_json_field_and_exit_code_of_undo_and_squash_stays() {
    let (p, mut found) = (Project::with(&["a"]), BTreeSet::new());
    let mut run = |when: &str, commands: &str| note_replies(&p, when, commands, &mut found);
    p.configure(json!({ "undo": true }));
    p.db.insert("users", [doc! { "_id": 1, "name": "Ann" }]);
    p.write("g/b.js", marker("b").replace("db.log.insertOne({ did: 'up b' })", SET_PLAN));
    run("new", "sync|undo --list|undo --dry-run|undo");
    p.db.update("users", doc! {}, doc! { "$set": { "plan": "paid" } });
    run("conflicting", "undo --yes|undo --forget --dry-run|undo --forget --yes|sync");
    p.edit("g/b.js", "'free'", "'trial'");
    run("edited", "patch accept|squash --to g --dry-run|squash --to g --yes|patch forget");
    assert_keeps("json-undo-squash", found);
}

const SET_PLAN: &str = "db.users.updateMany({}, { $set: { plan: 'free' } })";

#[test]
fn every_json_field_and_exit_code_of_many_databases_stays() {
    let (p, mut found) = (Project::with(&["a"]), BTreeSet::new());
    let other = Project::new();
    let mut run = |when: &str, commands: &str| note_replies(&p, when, commands, &mut found);
    [&p, &other].iter().for_each(|tenant| tenant.db.insert("users", [doc! {}]));
    p.configure(json!({ "undo": true, "databases": [p.db.name(), other.db.name()], "canary": p.db.name() }));
    run("new", "status --check|sync --dry-run|sync --parallel 1|history|undo --list|undo --yes");
    p.write("g/a.js", marker("a").replace("db.log.insertOne", "missing"));
    run("failing", "sync|sync --keep-going|repair|unlock");
    assert_keeps("json-tenants", found);
}

/// Most of this is checked by compiling.
#[test]
fn every_public_rust_item_stays() {
    fn is_shared<T: Clone + Send + Sync>() {}
    fn is_data<T: Clone + Send + Sync + std::fmt::Debug + serde::Serialize>() {}
    fn is_word<T: Copy + Eq + std::fmt::Debug + serde::Serialize>(words: &[T]) -> Value {
        json!(words)
    }
    let _: fn() -> std::process::ExitCode = miri::run_cli;
    let _: fn() -> SettingsBuilder = Settings::builder;
    let _ = |path: &Path| -> miri::Result<Target> {
        let builder = SettingsBuilder::default().config_file(path).env_file(path).environment("e");
        builder.set("db", 1).load().map(|settings: Settings| settings.target())
    };
    let _ = async |settings: Settings| -> miri::Result<(Vec<ScriptStatus>, Report, Report)> {
        let miri = Miri::new(settings).on_event(|_: &Event| {}).on_confirm(|_: &[Step]| true);
        let status = miri.status(StatusOptions::default()).await?;
        Ok((status, miri.sync(&SyncOptions::default()).await?, miri.rollback(&Rollback::LastRun).await?))
    };
    let _ = [Rollback::Steps(1usize), Rollback::To(String::new())];
    let _ = |o: StatusOptions| -> [bool; 2] { [o.all, o.no_test] };
    let _ = |o: SyncOptions| -> ([bool; 6], Option<String>, Option<usize>) {
        ([o.degraded, o.all, o.prune, o.verify, o.retry, o.dry_run], o.to, o.steps)
    };
    let _ = |e: &Error| {
        let _: (ErrorKind, &str, &[String]) = (e.kind(), e.message(), e.details());
        let _: (Option<&str>, Option<&Report>, &dyn std::error::Error) = (e.hint(), e.report(), e);
    };
    let _ = |r: Report| -> (bool, [Vec<Step>; 2]) { (r.dry_run, [r.steps, r.not_done]) };
    let _ = |s: Step| -> (Subject, Action, [String; 4], [Option<u64>; 3]) {
        (s.subject, s.action, [s.to_string(), s.group, s.name, s.reason], [s.before, s.after, s.duration_ms])
    };
    let _ = |r: Report| -> Option<Step> { r.partly_done };
    let _ = |s: Step| -> ([bool; 2], Option<String>) { ([s.destructive, s.uncertain], s.effect) };
    let _ = |s: ScriptStatus| -> Option<String> { s.superseded_by };
    let _ = |s: ScriptStatus| -> ([String; 2], Status, Option<u64>, [Option<String>; 4]) {
        ([s.group, s.name], s.status, s.remaining, [s.description, s.applied_at, s.note, s.error])
    };
    let _ = |event: Event| match event {
        Event::Connecting(Target { uri, database, environment, ssh, .. }) => {
            environment.or(ssh).unwrap_or(uri + &database)
        }
        Event::Warning(text) | Event::Note(text) | Event::Started(text) | Event::Output(text) => text,
        Event::Planned(steps) => "-".repeat(steps),
        Event::Progress(Progress { label, done, total, .. }) => format!("{label} {}", u64::min(done, total)),
        Event::Finished(Step { name, .. }) => name,
        Event::Passed => String::new(),
        _ => unreachable!(),
    };
    let _ = [is_shared::<Miri>, is_shared::<Settings>, is_shared::<SettingsBuilder>, is_shared::<Event>];
    let _ =
        [is_data::<Error>, is_data::<Report>, is_data::<Step>, is_data::<Target>, is_data::<ScriptStatus>];

    use {Action::*, ErrorKind as Kind, Status as S};
    let kinds = [
        Kind::Input,
        Kind::Connection,
        Kind::Database,
        Kind::Script,
        Kind::LockLost,
        Kind::Locked,
        Kind::NeedsRepair,
        Kind::Stopped,
    ];
    assert_eq!(kinds.map(ErrorKind::exit_code), [2, 1, 1, 1, 1, 4, 5, 130]);
    let statuses = [
        S::Ok,
        S::New,
        S::Updated,
        S::Changed,
        S::Degraded,
        S::Removed,
        S::Renamed,
        S::Failed,
        S::Interrupted,
        S::Running,
        S::Error,
        S::Superseded,
        S::Skipped,
    ];
    assert!(statuses.is_sorted() && statuses.iter().all(|status| json!(status) == status.to_string()));
    let words = [
        ("error kind", is_word(&kinds)),
        ("status", is_word(&statuses)),
        ("subject", is_word(&[Subject::Script, Subject::Index, Subject::Schema])),
        (
            "action",
            is_word(&[
                Apply, Revert, Record, Refresh, Move, Forget, Create, Modify, Replace, Hide, Drop, Undo,
            ]),
        ),
    ];
    let lines = words
        .iter()
        .flat_map(|(of, all)| all.as_array().unwrap().iter().map(move |one| format!("{of} {one}")));
    assert_keeps("json-words", lines.collect());
}
