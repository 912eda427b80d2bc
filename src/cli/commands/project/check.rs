use clap::Args;
use console::style;
use serde_json::json;

use crate::{
    cli::{App, Done, FOUND_SOMETHING},
    error::{Error, Result},
    lint, rehearse,
    run::Sources,
    text::count,
};

/// Check the config and every file, without a database: errors exit 2, findings 3
#[derive(Args)]
#[command(after_help = "Example:\n  miri check")]
pub struct Check {}

impl Check {
    pub fn run(self, app: &App) -> Result<Done> {
        let (sources, mut errors) = Sources::load_readable(&app.context_offline()?)?;
        errors.extend(app.builder().check_environments());
        errors.extend(
            sources.scripts.iter().filter_map(|script| rehearse::accepted(&sources.analyzer, script).err()),
        );
        let mut findings = lint::check(&sources.analyzer, &sources.scripts)?;
        findings.extend(rehearse::leftovers::findings(&sources));
        let notes = lint::notes(&sources.analyzer, &sources.scripts);
        let labelled = notes.iter().map(|note| (style(format!("note [{}]", note.code)).cyan(), note));
        for (label, finding) in labelled
            .chain(findings.iter().map(|finding| (style(format!("[{}]", finding.code)).yellow(), finding)))
        {
            app.ui.say(format!("{}: {label} {}", finding.place, finding.message));
            finding.place.excerpt.lines().for_each(|line| app.ui.say(format!("  {line}")));
            app.ui.say(format!("  remedy: {}", finding.remedy));
        }
        let mut done = Done {
            fields: json!({ "findings": findings, "notes": notes }),
            code: if findings.is_empty() { 0 } else { FOUND_SOMETHING },
        };
        match Error::gather(errors) {
            Ok(()) => {
                app.ui.say(format!("Checked {}: {}.", sources.summary(), count(findings.len(), "finding")))
            }
            Err(error) => {
                app.ui.error(&error);
                (done.fields["error"], done.code) = (json!(error), error.kind().exit_code());
            }
        }
        Ok(done)
    }
}
