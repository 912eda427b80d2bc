use std::path::Path;

use clap::Args;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done, global::DryRun},
    commands::setup,
    config::FILE_NAME,
    error::Result,
};

/// Start a project: .mirirc, the folders and editor typings; nothing is overwritten
#[derive(Args)]
#[command(after_help = "Example:\n  miri setup --db mongodb://localhost:27017/shop")]
pub struct Setup {
    #[command(flatten)]
    preview: DryRun,
}

impl Setup {
    pub fn run(self, app: &App) -> Result<Done> {
        let config_file = app.global.config.as_deref().unwrap_or(Path::new(FILE_NAME));
        let settings = app.builder().offline().config_may_be_missing().load()?;
        let mut files = vec![];
        for file in setup::project(&settings, config_file) {
            let written = !file.exists();
            if written && !self.preview.dry_run {
                file.write()?;
            }
            let verb = if !written {
                "kept"
            } else if self.preview.dry_run {
                "create"
            } else {
                "created"
            };
            app.ui.say(format!("{verb:<9} {}", file.path.display()));
            files.push(json!({ "path": file.path, "written": written }));
        }
        match setup::models_to_offer(config_file).filter(|_| settings.models.is_empty()) {
            Some(Some(_)) if settings.config_file.is_none() => app
                .ui
                .say("This project uses Mongoose: `miri models status` compares its models with the data."),
            Some(pattern) => app.ui.say(format!(
                "This project uses Mongoose: with \"models\": \"{}\" in {}, \
                 `miri models` drafts patches from them.",
                pattern.unwrap_or("<their files>"),
                config_file.display()
            )),
            None => {}
        }
        app.ui.say(format!(
            "Next: check `db` in {}, then run `miri create <description>`.",
            config_file.display()
        ));
        Ok(json!({ "dryRun": self.preview.dry_run, "files": files }).into())
    }
}
