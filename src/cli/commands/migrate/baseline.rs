use clap::Args;

use crate::{
    cli::{App, Done, arguments::DryRun},
    command::sync::on_scripts,
    error::Result,
    plan::sync::baseline,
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
        let context = app.context()?;
        let report =
            on_scripts(&context, self.preview.dry_run, false, |now| baseline(now, self.to.as_deref()));
        Ok(app.ui.report(&report.await?, "those scripts have their records"))
    }
}
