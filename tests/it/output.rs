//! Snapshots of what a user reads.

use crate::rig::{
    imitation::{Answer, Imitation},
    project::files_under,
};
use crate::rig::{project::repository, terminal::Terminal, *};

fn transcript(p: &Project, commands: &[&str]) -> String {
    commands.iter().map(|words| format!("$ miri {words}\n{}\n", p.scrubbed(&p.run(words)))).collect()
}

macro_rules! snapshot {
    ($text:expr) => {
        let filters = vec![
            (r"\d+ ms|\d+\.\d s", "[time]"),
            (r"\d{4}-\d\d-\d\dT[\d:]+Z", "[date]"),
            (r"by \S+@\S+", "by [user]@[host]"),
            (r"\d+(\.\d+)? (Ki|k)?B *", "[size] "),
            // Each server describes a failed validation in its own way.
            ("Plan executor error during update :: caused by :: ", ""),
            (r"(?m)^[ !]+details: \{\n[ !]+failingDocumentId.*\n(?:.*\n)*?  (?:! )?\}\n", ""),
            (r#""durationMs": \d+"#, r#""durationMs": 0"#),
        ];
        let text = $text;
        insta::with_settings!({ filters => filters, omit_expression => true }, { insta::assert_snapshot!(text) })
    };
}

#[test]
fn a_life_cycle() {
    let p = Project::new();
    p.copy_in(&repository("fixtures/demo/migrations"));
    let mut text = transcript(&p, &["sync --dry-run", "sync", "sync"]);
    p.edit("version-1/01-full-name.js", "' '", "', '");
    p.edit("indexes/users.json", r#"{ "fullName": 1 }"#, r#"{ "lastName": 1 }"#);
    text += &transcript(
        &p,
        &["status --check", "patch diff", "sync", "history version-1", "rollback --dry-run --json"],
    );
    snapshot!(text);
}

#[test]
fn every_other_command() {
    let p = Project::new();
    p.copy_in(&repository("fixtures/demo/migrations"));
    p.write("_schema/goods.json", r#"{ "validator": { "cents": { "$type": "number" } } }"#);
    p.configure(json!({ "undo": true }));
    let commands = [
        "init status",
        "init apply",
        "indexes status",
        "indexes sync",
        "patch apply version-1 01-full-name",
        "schema status",
        "sync",
        "undo --dry-run",
        "undo --yes",
        "baseline --dry-run",
        "patch sync",
        "schema sync",
        "patch accept version-1",
        "rollback",
        "patch remove --no-exec version-1 01-full-name",
        "patch forget",
        "patch status",
        "repair",
        "unlock",
        "indexes pull --dry-run",
        "schema pull --dry-run",
        "check",
        "setup --dry-run",
    ];
    let text = transcript(&p, &commands);
    assert_eq!(text.contains("reason: 'field was missing'"), Mongod::major_version() >= 5);
    snapshot!(text);
}

#[test]
fn failing_scripts() {
    let p = Project::with(&["a", "b", "c"]);
    p.db.command(doc! { "create": "users", "validator": { "$jsonSchema": { "required": ["name"] } } });
    p.db.insert("users", [doc! { "_id": 1, "name": "Ann" }]);
    p.edit("g/b.js", "db.log.insertOne({ did: 'up b' })", "db.users.insertOne({ _id: 1, name: 'Bo' })");
    let mut text = transcript(&p, &["sync"]);
    p.edit("g/b.js", "_id: 1, name: 'Bo'", "_id: 2");
    let rejected = transcript(&p, &["sync"]);
    // The server explains a rejection from 5.0 on.
    assert_eq!(rejected.contains("missingProperties: [ 'name' ]"), Mongod::major_version() > 4);
    let is_explanation = |line: &&str| {
        ["  details: {", "    ", "  }"].iter().any(|start| line.starts_with(start)) && !line.contains('|')
    };
    text.extend(rejected.split_inclusive('\n').filter(|line| !is_explanation(line)));
    p.edit("g/b.js", "db.users.insertOne", "db.users.findOne().tidy");
    text += &transcript(&p, &["sync --json", "status --no-test", "repair"]);
    snapshot!(text);
}

#[test]
fn broken_files() {
    let p = Project::with(&["a"]);
    p.write("g/b.js", "export const test = () => 1;\nexport const up = () => {\n\tdb.x.drop(;\n};");
    p.write("g/c.js", "export const test = () => 1, up = () => {};");
    p.write("g/d.js", "export const test = () => 1, down = () => {};\nexport const up = db.users.drop();");
    p.write("g/e.js", "import { x } from './nowhere.js';");
    p.write("indexes/users.json", "[\n  { name: 1 }\n]");
    p.write("misplaced.js", marker("m"));
    snapshot!(transcript(&p, &["sync"]));
    assert_eq!(p.db.collections(), [""; 0]);
}

#[test]
fn lint_findings() {
    let p = Project::with(&["01-02-2024-later", "04-05-2023-earlier", "a"]);
    p.write("G/a.js", "export const test = () => 0, up = () => {}, down = up;");
    p.write("h/a.js", "const fix = () => db.users.deleteMany({});\nexport const test = () => fix().deletedCount, up = fix, down = fix;");
    p.write(
        "h/b.js",
        "db.users.createIndex({ a: 1 });\n".to_owned()
            + &marker("b").replace("db.log.insertOne({ did: 'up b' })", "[1].forEach(async () => {})"),
    );
    p.write(
        "h/c.js",
        "const seed = () => db.users.insertOne({});\nseed();\n(async () => db.users.drop())();\n".to_owned()
            + &marker("c"),
    );
    snapshot!(transcript(&p, &["check"]));
}

#[test]
fn the_short_help_has_only_the_commands_own_options() {
    let p = Project::new();
    for command in ["sync", "patch apply"] {
        p.ok(&format!("{command} -h"))
            .has("--dry-run")
            .has("Example:")
            .has("--help lists them")
            .lacks("--ssh-host");
        let whole = p.ok(&format!("{command} --help")).stdout;
        assert!(
            whole.find("--dry-run") < whole.find("Global options:")
                && whole.find("Global connection options:") < whole.find("--ssh-host")
        );
    }
    p.ok("-h").has("--ssh-host");
    snapshot!(transcript(&p, &["status -h", "status --help"]));
}

#[test]
fn every_status_finding_and_exit_code_is_explained() {
    let p = Project::new();
    let sources = ["src/commands/check", "src/commands/rehearse"]
        .into_iter()
        .flat_map(|folder| files_under(&repository(folder)));
    let text: String = sources.filter_map(|file| std::fs::read_to_string(file).ok()).collect();
    let lints = text
        .split("code: \"")
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap())
        .filter(|code| !code.contains([' ', ')']));
    let of_rehearsals = text
        .lines()
        .filter(|line| line.starts_with("    (FindingCode::"))
        .filter_map(|line| line.split('"').nth(1));
    assert!(lints.clone().count() > 12 && of_rehearsals.clone().count() > 15);
    let others = "Ok New Changed Updated Degraded Superseded Renamed Removed Skipped Failed Interrupted Running Error held refused 0 1 2 3 4 5 130";
    for word in lints.chain(of_rehearsals).chain(others.split(' ')) {
        assert_eq!(p.json(&format!("explain {word}"))["word"], word);
    }
    snapshot!(transcript(&p, &["explain degraded", "explain exit 4 --json", "explain degarded"]));
}

#[test]
fn a_write_concern_that_times_out_is_not_called_a_lost_connection() {
    let p = Project::new();
    p.write("_schema/users.json", "{}");
    let timed_out = doc! { "code": 64, "codeName": "WriteConcernFailed", "errmsg": "waiting for replication timed out", "errInfo": { "wtimeout": true } };
    let answer = move |command: &Document| match command.get_str("create") {
        Ok("users") => Answer::Reply(doc! { "ok": 1, "writeConcernError": &timed_out }),
        _ => Answer::Pass,
    };
    let _server = Imitation::before(&p, answer, |_| {});
    p.run("sync")
        .exits(1)
        .has("a majority of the replica set did not confirm it")
        .has("replication timed out")
        .lacks("lost")
        .lacks("Some(");
}

#[test]
fn colour_and_progress_appear_only_on_a_terminal() {
    let p = Project::new();
    p.write("g/a.js", crate::locking::gated("a"));
    let mut terminal = Terminal::start(&mut p.command("sync"));
    terminal.wait_for("0/1");
    p.db.insert("go", [doc! {}]);
    assert!(terminal.finish("Done", 0).contains("\x1b[32mapplied"));
    assert!(
        !Terminal::start(p.command("status --no-test").env("NO_COLOR", "1"))
            .finish("1 Ok", 0)
            .contains('\x1b')
    );
    p.ok("status --no-test").lacks("\x1b");
}
