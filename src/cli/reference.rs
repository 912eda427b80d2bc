//! Generates `docs/reference/commands.md` from clap, and checks that it is current.

use std::fmt::Write;

use clap::{Command, CommandFactory};

use super::arguments::Arguments;

fn flags(command: &Command) -> String {
    let mut rows = String::new();
    for argument in command.get_arguments() {
        let value = argument
            .get_value_names()
            .and_then(|names| names.first())
            .map_or(argument.get_id().as_str().to_uppercase(), ToString::to_string);
        let short = argument.get_short().map(|short| format!("-{short}, ")).unwrap_or_default();
        let name = match argument.get_long() {
            Some(long) if argument.get_action().takes_values() => format!("{short}--{long} <{value}>"),
            Some(long) => format!("{short}--{long}"),
            None if argument.is_required_set() => format!("<{value}>"),
            None => format!("[{value}]"),
        };
        let default =
            argument.get_default_values().first().map(|default| format!(" [default: {}]", default.display()));
        let choices: Vec<_> =
            argument.get_possible_values().iter().map(|choice| choice.get_name().to_owned()).collect();
        let choices = if choices.is_empty() || !argument.get_action().takes_values() {
            String::new()
        } else {
            format!(": {}", choices.join(", "))
        };
        let help = argument.get_help().unwrap().to_string().replace('<', "\\<");
        // A bar would end the table's cell, even inside backticks.
        let name = name.replace('|', "\\|");
        writeln!(rows, "| `{name}` | {help}{choices}{} |", default.unwrap_or_default()).unwrap();
    }
    if rows.is_empty() { rows } else { format!("| Argument | Meaning |\n|---|---|\n{rows}\n") }
}

fn section(path: &str, command: &Command, page: &mut String) {
    let example =
        command.get_after_help().unwrap_or_else(|| panic!("`{path} --help` has no example")).to_string();
    let example: Vec<&str> = example.lines().skip(1).map(str::trim).collect();
    for line in example.iter().filter(|line| line.starts_with("miri ") && !line.contains(['"', '\'', '>'])) {
        Arguments::command().try_get_matches_from(line.split(' ')).unwrap();
    }
    if path == "miri" || !command.has_subcommands() {
        let about = command.get_about().unwrap().to_string().replace('<', "\\<");
        write!(page, "## `{path}`\n\n{about}.\n\n{}```sh\n{}\n```\n\n", flags(command), example.join("\n"))
            .unwrap();
    }
    command.get_subcommands().for_each(|inner| section(&format!("{path} {}", inner.get_name()), inner, page));
}

#[test]
fn the_command_reference_is_current() {
    let mut page = "# Commands\n\nGenerated from `miri --help` by `make docs`. The flags of `miri` itself work before and after any command.\n\n".to_owned();
    section("miri", &Arguments::command(), &mut page);
    let (path, page) = (
        concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/commands.md"),
        format!("{}\n", page.trim_end()),
    );
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == page,
        "docs/reference/commands.md is out of date; run `make docs`"
    );
}
