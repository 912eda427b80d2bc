use clap::Args;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done, global::DryRun},
    commands::pull::{PullKind, pull},
    error::Result,
};

/// What `indexes pull` and `schema pull` share.
#[derive(Args)]
pub struct Pull {
    /// One collection or view; without it, all that have something to declare
    name: Option<String>,
    /// Overwrite files that differ
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    preview: DryRun,
}

impl Pull {
    pub async fn run(self, app: &App, what: PullKind) -> Result<Done> {
        let dry_run = self.preview.dry_run;
        let files = pull(&app.context()?, what, self.name.as_deref(), self.force, dry_run).await?;
        for file in &files {
            let verb = if !file.written {
                "unchanged"
            } else if dry_run {
                "write"
            } else {
                "wrote"
            };
            app.ui.say(format!("{verb:<9} {}", file.path.display()));
        }
        if files.is_empty() {
            app.ui.say("Nothing to do: the database has nothing to declare.");
        }
        Ok(json!({ "dryRun": dry_run, "files": files }).into())
    }
}
