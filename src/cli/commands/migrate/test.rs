mod junit;

use clap::{Args, ValueEnum};
use console::style;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done, ui::Ui},
    commands::test::{Problem, TestOptions, TestReport, test},
    error::{Error, Result},
    text::count,
};

/// A long list of fields says no more than a short one.
const DETAILS_OF_A_NOTE: usize = 3;

/// Run the patches on their examples, on a throwaway server
#[derive(Args)]
#[command(after_help = "Example:\n  miri test\n  miri test version-1/01-full-name --update")]
pub struct TestArgs {
    /// The patches or groups [default: all that have examples]
    #[arg(value_name = "PATCH")]
    patches: Vec<String>,
    /// Write each `after` that differs from what the patch did
    #[arg(long)]
    update: bool,
    /// Make these codes failures, which exit 3
    #[arg(long, value_name = "CODE", value_delimiter = ',')]
    deny: Vec<String>,
    /// Make these codes notes, which do not affect the exit code
    #[arg(long, value_name = "CODE", value_delimiter = ',')]
    allow: Vec<String>,
    /// `junit` is XML for a CI system
    #[arg(long, value_enum, default_value_t = Format::Text, ignore_case = true)]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    Junit,
}

impl TestArgs {
    pub async fn run(self, app: &App) -> Result<Done> {
        if self.format != Format::Text && app.ui.json {
            return Err(
                Error::input("--json and --format junit both want stdout").with_hint("pass one of them")
            );
        }
        let options =
            TestOptions { patches: self.patches, update: self.update, deny: self.deny, allow: self.allow };
        let report = Box::pin(test(&app.context_offline()?, &options)).await?;
        app.ui.end_progress();
        match self.format {
            Format::Text => show(&app.ui, &report),
            Format::Junit => app.ui.say(junit::render(&report)),
        }
        Ok(Done::from(json!(report)).found_something(!report.has_passed()))
    }
}

fn show(ui: &Ui, report: &TestReport) {
    if report.cases.is_empty() {
        return ui.say("There are no examples. Those of version-1/01-name.js go in _tests/version-1/01-name.json, in the migrations folder.");
    }
    for case in &report.cases {
        let (verdict, place) = match case.passed {
            true => (style("passed").green(), String::new()),
            false => (style("FAILED").red(), format!("  ({}:{})", case.file, case.line)),
        };
        ui.say(format!("{verdict}    {}: {}{place}", case.patch, case.name.replace(char::is_control, " ")));
        case.problems.iter().for_each(|problem| show_problem(ui, problem));
    }
    if !report.history.is_empty() {
        ui.say("On documents of today's shape:");
        report.history.iter().for_each(|problem| show_problem(ui, problem));
    }
    report.updated.iter().for_each(|path| ui.say(format!("updated   {}", path.display())));
    let failed = report.cases.iter().filter(|case| !case.passed).count();
    ui.say(format!(
        "Tested {}: {} passed, {failed} failed.",
        count(report.cases.len(), "example"),
        report.cases.len() - failed
    ));
    let mut problems = report.cases.iter().flat_map(|case| &case.problems).chain(&report.history);
    if let Some(first) = problems.find(|problem| problem.fails) {
        ui.say(format!("`miri explain {}` says what a code means.", first.code));
    }
}

fn show_problem(ui: &Ui, Problem { code, fails, message, details }: &Problem) {
    let label =
        if *fails { style(format!("[{code}]")).red() } else { style(format!("note [{code}]")).cyan() };
    ui.say(format!("  {label} {message}"));
    let shown = if *fails { details.len() } else { DETAILS_OF_A_NOTE };
    details.iter().take(shown).for_each(|line| ui.say(format!("    {line}")));
    if details.len() > shown {
        ui.say(format!("    and {} more", details.len() - shown));
    }
}
