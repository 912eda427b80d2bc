//! What clap cannot do for the help: list the commands by purpose, and keep `-h` short.

use std::ffi::OsString;

use clap::{Arg, Command, builder::StyledStr};

const GROUPS: &[(&str, &[&str])] = &[
    (
        "Daily commands",
        &["status", "sync", "inspect", "create", "models", "check", "test", "rehearse", "background"],
    ),
    ("Recovery commands", &["history", "undo", "rollback", "repair", "unlock", "doctor", "explain"]),
    ("Single-part commands", &["patch", "init", "indexes", "schema"]),
    ("Project commands", &["setup", "import", "baseline", "squash", "config"]),
    ("Other commands", &["shell", "exec", "completions"]),
];

const NAME_WIDTH: usize = 13;
const ABOUT_WIDTH: usize = 85;

/// Wraps a command's description, because clap does not wrap the text of a template.
fn folded(about: &str) -> String {
    match about.get(..=ABOUT_WIDTH).and_then(|line| line.rfind(' ')) {
        Some(end) => format!("{}\n  {:NAME_WIDTH$}{}", &about[..end], "", folded(&about[end + 1..])),
        None => about.to_owned(),
    }
}

pub fn grouped(miri: Command) -> Command {
    let (heading, literal) = (*miri.get_styles().get_header(), *miri.get_styles().get_literal());
    let mut template = "{about-with-newline}\n{usage-heading} {usage}\n".to_owned();
    for (title, names) in GROUPS {
        template += &format!("\n{heading}{title}:{heading:#}\n");
        for command in names.iter().filter_map(|name| miri.find_subcommand(name)) {
            let about = folded(&command.get_about().map(StyledStr::to_string).unwrap_or_default());
            template += &format!("  {literal}{:NAME_WIDTH$}{literal:#}{about}\n", command.get_name());
        }
    }
    miri.help_template(
        template + &format!("\n{heading}Global options:{heading:#}\n{{options}}{{after-help}}"),
    )
}

/// The same command line, in which the help of each command leaves out the global options and only points to them.
pub fn without_global_options(miri: Command) -> Command {
    fn point_to_them(command: Command) -> Command {
        let example = command.get_after_help().map(StyledStr::to_string).unwrap_or_default();
        let pointer =
            "Global options, such as --env, --db, --yes and --json, work here too; --help lists them.";
        command.after_help(format!("{example}\n\n{pointer}")).mut_subcommands(point_to_them)
    }
    let hide_if_global =
        |argument: Arg| if argument.is_global_set() { argument.hide(true) } else { argument };
    miri.mut_args(hide_if_global).mut_subcommands(point_to_them)
}

/// Whether the words hold a command and the short flag for its help.
pub fn is_asked_briefly(miri: &Command, words: &[OsString]) -> bool {
    words.iter().any(|word| word == "-h")
        && words.iter().skip(1).any(|word| miri.find_subcommand(word).is_some())
}

#[test]
fn every_command_is_in_one_group() {
    let miri = <super::Arguments as clap::CommandFactory>::command();
    let mut commands: Vec<_> = miri.get_subcommands().map(Command::get_name).collect();
    let mut listed: Vec<_> = GROUPS.iter().flat_map(|(_, names)| names.iter().copied()).collect();
    commands.sort_unstable();
    listed.sort_unstable();
    assert_eq!(listed, commands);
}
