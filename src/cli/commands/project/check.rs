use clap::Args;
use console::style;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done},
    commands::check::{CheckReport, check},
    error::{Error, Result},
    text::count,
};

/// Check the config and every file, without a database: errors exit 2, findings 3
#[derive(Args)]
#[command(after_help = "Example:\n  miri check")]
pub struct CheckArgs {}

impl CheckArgs {
    pub fn run(self, app: &App) -> Result<Done> {
        let CheckReport { summary, findings, notes, errors } =
            check(&app.context_offline()?, &app.builder())?;
        let labelled = notes.iter().map(|note| (style(format!("note [{}]", note.code)).cyan(), note));
        for (label, finding) in labelled
            .chain(findings.iter().map(|finding| (style(format!("[{}]", finding.code)).yellow(), finding)))
        {
            app.ui.say(format!("{}: {label} {}", finding.place, finding.message));
            finding.place.excerpt.lines().for_each(|line| app.ui.say(format!("  {line}")));
            app.ui.say(format!("  remedy: {}", finding.remedy));
        }
        let done = Done::from(json!({ "findings": findings, "notes": notes }));
        if let Err(error) = Error::gather(errors) {
            app.ui.error(&error);
            return Ok(done.failed_with(&error));
        }
        app.ui.say(format!("Checked {summary}: {}.", count(findings.len(), "finding")));
        if let Some(first) = findings.iter().chain(&notes).next() {
            app.ui.say(format!("`miri explain {}` says what a code means.", first.code));
        }
        Ok(done.found_something(!findings.is_empty()))
    }
}
