use clap::Args;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done, global::DryRun},
    commands::unlock::UnlockCommand,
    error::Result,
};

/// Show who holds the lock, and free it if it has expired
#[derive(Args)]
#[command(after_help = "Example:\n  miri unlock")]
pub struct Unlock {
    /// Free it although it has not expired; its holder stops
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    preview: DryRun,
}

impl Unlock {
    pub async fn run(self, app: &App) -> Result<Done> {
        let dry_run = self.preview.dry_run;
        app.run(UnlockCommand { force: self.force, dry_run }, |ui, holder| {
            ui.say(match &holder {
                Some(holder) => format!(
                    "{} the {} lock of {holder}.",
                    if dry_run { "Would free" } else { "Freed" },
                    if holder.expired { "expired" } else { "live" }
                ),
                None => "Nothing to do: nobody holds the lock.".into(),
            });
            json!({ "dryRun": dry_run, "freed": holder.is_some() && !dry_run, "holder": holder }).into()
        })
        .await
    }
}
