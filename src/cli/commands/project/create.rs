use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use crate::event::Event;
use crate::{
    cli::{app::App, done::Done, global::DryRun},
    commands::setup::{self, Request},
    error::Result,
    model::script_id::INIT,
};

/// Start a patch: a timestamped file that sorts last in its group
#[derive(Args)]
#[command(
    after_help = "Example:\n  miri create add full name --group version-2\n  miri create --rename users.mail=email"
)]
pub struct Create {
    /// What the patch does
    #[arg(required_unless_present = "rename")]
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
    /// Write the two patches that rename a field beside a live application
    #[arg(long, value_name = "COLLECTION.OLD=NEW", conflicts_with_all = ["init", "template"])]
    rename: Option<String>,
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
        let settings = app.context_offline()?.settings;
        let (files, remark) = match &self.rename {
            Some(spec) => {
                setup::rename(&settings, spec, &request).map(|(rename, files)| (files, rename.remark()))?
            }
            None => (setup::script(&settings, &request)?, None),
        };
        for file in &files {
            if !self.preview.dry_run {
                file.write()?;
            }
            app.ui.say(format!(
                "{} {}",
                if self.preview.dry_run { "create" } else { "created" },
                file.path.display()
            ));
        }
        remark.into_iter().for_each(|remark| app.ui.show(&Event::Note(remark)));
        if self.rename.is_some() {
            app.ui.say("Next: put the new name in your index and schema files, run `miri sync --before-deploy`, deploy, and run `miri sync`.");
        }
        let paths: Vec<&PathBuf> = files.iter().map(|file| &file.path).collect();
        Ok(json!({ "dryRun": self.preview.dry_run, "path": paths.first(), "paths": paths }).into())
    }
}
