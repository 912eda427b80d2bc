use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done, global::DryRun},
    commands::setup::{self, Request},
    error::Result,
    model::script_id::INIT,
};

/// Start a patch: a timestamped file that sorts last in its group
#[derive(Args)]
#[command(after_help = "Example:\n  miri create add full name --group version-2")]
pub struct Create {
    /// What the patch does
    #[arg(required = true)]
    description: Vec<String>,
    /// Its folder [default: the last group]
    #[arg(long)]
    group: Option<String>,
    /// Write TypeScript
    #[arg(long)]
    ts: bool,
    /// Start an init script instead
    #[arg(long, conflicts_with = "group")]
    init: bool,
    /// Copy this file instead of the built-in template
    #[arg(long, value_name = "FILE")]
    template: Option<PathBuf>,
    #[command(flatten)]
    preview: DryRun,
}

impl Create {
    pub fn run(self, app: &App) -> Result<Done> {
        let group = if self.init { Some(INIT) } else { self.group.as_deref() };
        let request = Request {
            description: &self.description.join(" "),
            group,
            typescript: self.ts,
            template: self.template.as_deref(),
        };
        let file = setup::script(&app.context_offline()?.settings, &request)?;
        if !self.preview.dry_run {
            file.write()?;
        }
        app.ui.say(format!(
            "{} {}",
            if self.preview.dry_run { "create" } else { "created" },
            file.path.display()
        ));
        Ok(json!({ "dryRun": self.preview.dry_run, "path": file.path }).into())
    }
}
