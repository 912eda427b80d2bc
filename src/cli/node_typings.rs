//! Generates the npm package's typings: the options from the flags, and the reports from their Rust types.

use clap::{Arg, ArgAction, Command, CommandFactory};
use ts_rs::{Config, TS};

use super::arguments::Arguments;
use crate::{
    commands::{
        check::lints::LintFinding,
        definitions::{IndexStatus, SchemaStatus},
        status::ScriptStatus,
        undo::UndoReport,
    },
    error::ErrorKind,
    event::{Action, Event, Progress, Report, Step, Subject, Target},
    images::Conflict,
    model::{
        Status,
        stored::{Backfill, BackgroundProgress},
    },
};

/// The API sets the first itself, and the others have results of another form.
const LEFT_OUT: [&str; 3] = ["json", "list", "forget"];

fn option(flag: &Arg) -> String {
    let mut words = flag.get_long().unwrap_or(flag.get_id().as_str()).split('-');
    let first = words.next().unwrap().to_owned();
    let name = words.fold(first, |name, word| name + &word[..1].to_uppercase() + &word[1..]);
    let value = flag.get_value_names().map(|names| names[0].as_str());
    let kind = match (flag.get_action(), value) {
        (ArgAction::SetTrue, _) => "boolean",
        (ArgAction::Append, _) => "string[]",
        (_, Some("N" | "SECONDS" | "PORT")) => "number",
        _ => "string",
    };
    format!("  /** {} */\n  {name}?: {kind};\n", flag.get_help().unwrap())
}

fn options(name: &str, command: &Command) -> String {
    let flags = command.get_arguments().filter(|flag| !LEFT_OUT.contains(&flag.get_id().as_str()));
    format!("export type {name}Options = {{\n{}}};\n", flags.map(option).collect::<String>())
}

fn declaration<T: TS>() -> String {
    let text = format!(
        "{}export {}",
        T::docs().unwrap_or_default(),
        T::decl(&Config::new().with_large_int("number"))
    );
    text.lines().map(|line| format!("{}\n", line.trim_end())).collect()
}

#[test]
fn the_node_typings_are_current() {
    let miri = Arguments::command();
    let own = |name: &str| options(name, miri.find_subcommand(name.to_lowercase()).unwrap());
    let parts = [
        "// Generated from the Rust types by `make docs`.\n".into(),
        options("Global", &miri),
        own("Sync"),
        own("Status"),
        own("Rollback"),
        own("Undo"),
        declaration::<Event>(),
        declaration::<Target>(),
        declaration::<Progress>(),
        declaration::<Subject>(),
        declaration::<Action>(),
        declaration::<Step>(),
        declaration::<Report>(),
        declaration::<UndoReport>(),
        declaration::<Conflict>(),
        declaration::<Status>(),
        declaration::<ScriptStatus>(),
        declaration::<Backfill>(),
        declaration::<BackgroundProgress>(),
        declaration::<IndexStatus>(),
        declaration::<SchemaStatus>(),
        declaration::<LintFinding>(),
        declaration::<ErrorKind>(),
        declaration::<serde_json::Value>(),
    ];
    let (path, text) =
        (concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/npm/generated.d.ts"), parts.join("\n"));
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, &text).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == text, "{path} is out of date; run `make docs`");
}
