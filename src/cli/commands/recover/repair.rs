use clap::Args;
use serde_json::json;

use crate::{
    cli::{App, Done, arguments::DryRun, table},
    command::{
        history::{Unsettled, unsettled},
        sync::on_scripts,
    },
    error::Result,
    plan::{
        Situation,
        repair::{self, Choice},
        select,
    },
    run::{Session, Sources},
    status::Status,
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
        let context = app.context()?;
        let choices = [
            (self.retry, Choice::Retry),
            (self.resume, Choice::Resume),
            (self.restart, Choice::Restart),
            (self.mark_applied, Choice::MarkApplied),
            (self.revert, Choice::Revert),
        ];
        let Some((_, choice)) = choices.into_iter().find(|(chosen, _)| *chosen) else {
            let sources = Sources::load(&context)?;
            let mut session = Session::open(&context, &sources, false).await?;
            let unsettled = unsettled(&mut session, &sources).await;
            return Ok(explain(app, &session.close(unsettled).await?));
        };
        let planner = |now: &Situation| {
            let named = self
                .group
                .as_deref()
                .zip(self.patch.as_deref())
                .map(|(group, patch)| select::named(&now.entries, group, patch));
            repair::plan(now, named.transpose()?, choice)
        };
        Ok(app.ui.report(&on_scripts(&context, self.preview.dry_run, false, planner).await?, IDLE))
    }
}

fn explain(app: &App, unsettled: &[Unsettled]) -> Done {
    app.ui.end_progress();
    for Unsettled { now, attempt, choices } in unsettled {
        let phase = if attempt.direction == "down" { "down()" } else { "up()" };
        let meaning = match now.status {
            Status::Running => format!("another run is inside {phase}; wait for it"),
            Status::Failed => format!("{phase} threw, and what it wrote before that stays"),
            _ => {
                format!("{phase} began and its end is unknown, so none, part or all of it may have happened")
            }
        };
        app.ui.say(format!("\n{}/{} is {}: {meaning}.", now.group, now.name, table::status(now.status)));
        super::history::show(app, attempt);
        now.backfills.iter().for_each(|backfill| app.ui.say(format!("The {backfill}.")));
        if let Some(remaining) = now.remaining {
            let caution = if remaining == 0 { " That does not prove that the step finished." } else { "" };
            app.ui.say(format!("test() is now {remaining}.{caution}"));
        }
        if now.status != Status::Running {
            app.ui.say(format!("\nSettle it with one of:\n  {}", choices.join("\n  ")));
        }
    }
    if unsettled.is_empty() {
        app.ui.say(format!("Nothing to do: {IDLE}."));
    }
    json!({ "patches": unsettled }).into()
}
