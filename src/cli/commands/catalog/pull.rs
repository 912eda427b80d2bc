use clap::Args;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done, global::DryRun, ui::Ui},
    commands::pull::{PullKind, pull},
    definitions::files::Pulled,
    error::Result,
};

/// What `indexes pull` and `schema pull` share.
#[derive(Args)]
#[group(skip)]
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
        Ok(show_files(&app.ui, &files, dry_run, "the database has nothing to declare"))
    }
}

/// `idle` is the reason to show if there is no file.
pub fn show_files(ui: &Ui, files: &[Pulled], dry_run: bool, idle: &str) -> Done {
    for file in files {
        let verb = if !file.written {
            "unchanged"
        } else if dry_run {
            "write"
        } else {
            "wrote"
        };
        ui.say(format!("{verb:<9} {}", file.path.display()));
    }
    if files.is_empty() {
        ui.say(format!("Nothing to do: {idle}."));
    }
    json!({ "dryRun": dry_run, "files": files }).into()
}
