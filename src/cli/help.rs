//! Lists the commands of `miri --help` by purpose, which clap cannot.

use clap::{Command, builder::StyledStr};

const GROUPS: &[(&str, &[&str])] = &[
    ("Daily commands", &["status", "sync", "create", "check", "rehearse"]),
    ("Recovery commands", &["history", "undo", "rollback", "repair", "unlock", "doctor"]),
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

#[test]
fn every_command_is_in_one_group() {
    let miri = <super::Arguments as clap::CommandFactory>::command();
    let mut commands: Vec<_> = miri.get_subcommands().map(Command::get_name).collect();
    let mut listed: Vec<_> = GROUPS.iter().flat_map(|(_, names)| names.iter().copied()).collect();
    commands.sort_unstable();
    listed.sort_unstable();
    assert_eq!(listed, commands);
}
