use clap::Args;

use crate::{
    cli::{app::App, done::Done, global::DryRun},
    commands::scripts::{ScriptsAction, ScriptsCommand},
    error::Result,
};

/// Record the scripts as applied without running them, for a database that already has their changes
#[derive(Args)]
#[command(after_help = "Example:\n  miri baseline --to version-1")]
pub struct Baseline {
    /// Stop after this group or patch
    #[arg(long, value_name = "GROUP[/PATCH]")]
    to: Option<String>,
    #[command(flatten)]
    preview: DryRun,
}

impl Baseline {
    pub async fn run(self, app: &App) -> Result<Done> {
        let command = ScriptsCommand::new(ScriptsAction::Baseline { to: self.to }, self.preview.dry_run);
        app.run(command, |ui, report| ui.report(&report, "those scripts have their records")).await
    }
}
