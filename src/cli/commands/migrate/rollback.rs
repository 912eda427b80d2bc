use clap::Args;

use crate::{
    cli::{app::App, done::Done, global::DryRun},
    commands::scripts::{ScriptsAction, ScriptsCommand},
    error::Result,
    plan::rollback,
};

/// Revert the patch that was applied last, or more, with the stored down()
#[derive(Args)]
#[command(after_help = "Example:\n  miri rollback\n  miri rollback --to version-1/02-add-age --dry-run")]
pub struct RollbackArgs {
    /// Revert this many patches
    #[arg(long, value_name = "N", group = "extent", value_parser = clap::value_parser!(u32).range(1..))]
    steps: Option<u32>,
    /// Revert all that were applied after this one, which stays applied
    #[arg(long, value_name = "GROUP[/PATCH]", group = "extent")]
    to: Option<String>,
    /// Revert the patches of the newest run that applied any; after a run that failed at once, nothing
    #[arg(long, group = "extent")]
    last_run: bool,
    #[command(flatten)]
    preview: DryRun,
}

impl RollbackArgs {
    pub async fn run(self, app: &App) -> Result<Done> {
        let (extent, idle) = match self.to {
            Some(target) => (rollback::Rollback::To(target), "no patch was applied after that one"),
            None if self.last_run => (rollback::Rollback::LastRun, "the last run has no patch applied"),
            None => (rollback::Rollback::Steps(self.steps.unwrap_or(1) as usize), "no patch is applied"),
        };
        let command = ScriptsCommand::new(ScriptsAction::Rollback(extent), self.preview.dry_run);
        app.run(command, |ui, report| ui.report(&report, idle)).await
    }
}
