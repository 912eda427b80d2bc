use clap::Args;

use crate::{
    cli::{App, Done, arguments::DryRun},
    error::Result,
    plan::sync::baseline,
    run::{self, Needs},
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
    pub(super) async fn run(self, app: &App) -> Result<Done> {
        let context = app.context()?;
        let report = run::execute(&context, Needs::default(), self.preview.dry_run, false, |entries| {
            baseline(entries, self.to.as_deref())
        });
        Ok(app.ui.report(&report.await?, "those scripts have their records"))
    }
}
