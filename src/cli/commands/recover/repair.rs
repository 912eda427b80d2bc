use clap::Args;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done, global::DryRun, table, ui::Ui},
    commands::{
        history::{Unsettled, UnsettledCommand},
        scripts::{ScriptsAction, ScriptsCommand, TypedName},
    },
    error::Result,
    model::Status,
    plan::settle::Settlement,
};

/// Explain a Failed or Interrupted step, or settle it
#[derive(Args)]
#[command(after_help = "Example:\n  miri repair\n  miri repair --retry")]
pub struct Repair {
    /// The script's group, if several need repair
    #[arg(requires = "patch")]
    group: Option<String>,
    /// The script's name, with or without its extension
    patch: Option<String>,
    /// Run the step again
    #[arg(long, group = "choice")]
    retry: bool,
    /// Run it again, and let an edited backfill go on from its checkpoint
    #[arg(long, group = "choice")]
    resume: bool,
    /// Run it again, and start its backfills afresh
    #[arg(long, group = "choice")]
    restart: bool,
    /// Record the script as applied, and run nothing
    #[arg(long, group = "choice")]
    mark_applied: bool,
    /// Run down(), and leave the script unapplied
    #[arg(long, group = "choice")]
    revert: bool,
    #[command(flatten)]
    preview: DryRun,
}

const IDLE: &str = "no step is Failed or Interrupted";

impl Repair {
    pub async fn run(self, app: &App) -> Result<Done> {
        let choices = [
            (self.retry, Settlement::Retry),
            (self.resume, Settlement::Resume),
            (self.restart, Settlement::Restart),
            (self.mark_applied, Settlement::MarkApplied),
            (self.revert, Settlement::Revert),
        ];
        let Some((_, choice)) = choices.into_iter().find(|(chosen, _)| *chosen) else {
            return app.run(UnsettledCommand, |ui, unsettled| explain(ui, &unsettled)).await;
        };
        let named = self.group.zip(self.patch).map(|(group, name)| TypedName { group, name });
        let command = ScriptsCommand::new(ScriptsAction::Settle(named, choice), self.preview.dry_run);
        app.run(command, |ui, report| ui.report(&report, IDLE)).await
    }
}

fn explain(ui: &Ui, unsettled: &[Unsettled]) -> Done {
    ui.end_progress();
    for Unsettled { now, attempt, choices } in unsettled {
        let phase = if attempt.direction == "down" { "down()" } else { "up()" };
        let meaning = match now.status {
            Status::Running => format!("another run is inside {phase}; wait for it"),
            Status::Queued | Status::Paused => "it was edited after it had begun in the background".into(),
            Status::Failed => format!("{phase} threw, and what it wrote before that stays"),
            _ => {
                format!("{phase} began and its end is unknown, so none, part or all of it may have happened")
            }
        };
        ui.say(format!("\n{}/{} is {}: {meaning}.", now.group, now.name, table::status(now.status)));
        super::history::show(ui, attempt);
        now.backfills.iter().for_each(|backfill| ui.say(format!("The {backfill}.")));
        if let Some(remaining) = now.remaining {
            let caution = if remaining == 0 { " That does not prove that the step finished." } else { "" };
            ui.say(format!("test() is now {remaining}.{caution}"));
        }
        if now.status != Status::Running {
            ui.say(format!("\nSettle it with one of:\n  {}", choices.join("\n  ")));
        }
    }
    if unsettled.is_empty() {
        ui.say(format!("Nothing to do: {IDLE}."));
    }
    json!({ "patches": unsettled }).into()
}
