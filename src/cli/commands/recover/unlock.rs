use clap::Args;
use serde_json::json;

use crate::{
    cli::{App, Done, arguments::DryRun},
    command::unlock::unlock,
    error::Result,
    run::{Session, Sources},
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
        let (context, dry_run) = (app.context()?, self.preview.dry_run);
        let session = Session::open(&context, &Sources::none(&context), false).await?;
        let holder = unlock(&session, self.force, dry_run).await;
        let holder = session.close(holder).await?;
        app.ui.say(match &holder {
            Some(holder) => format!(
                "{} the {} lock of {holder}.",
                if dry_run { "Would free" } else { "Freed" },
                if holder.expired { "expired" } else { "live" }
            ),
            None => "Nothing to do: nobody holds the lock.".into(),
        });
        Ok(json!({ "dryRun": dry_run, "freed": holder.is_some() && !dry_run, "holder": holder }).into())
    }
}
