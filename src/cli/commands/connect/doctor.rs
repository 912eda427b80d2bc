use clap::Args;
use console::style;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done},
    commands::doctor::{DoctorCheck, examine},
    error::Result,
};

/// Check the config, the files, ssh, both connections, write access and mongosh, and say what to fix
#[derive(Args)]
#[command(after_help = "Example:\n  miri -e production doctor")]
pub struct Doctor {}

impl Doctor {
    pub async fn run(self, app: &App) -> Result<Done> {
        let context = app.context();
        let config = context.as_ref().map(|context| {
            context
                .settings
                .config_file
                .as_ref()
                .map_or("no file; flags and defaults".into(), |file| file.display().to_string())
        });
        let mut checks = vec![DoctorCheck::new("config", config.map_err(Clone::clone))];
        if let Ok(context) = &context {
            checks.extend(examine(context).await);
            context.stop.check()?;
        }
        for check in &checks {
            let mark = if check.ok { style("ok  ").green() } else { style("FAIL").red() };
            let text = check.error.as_ref().map_or(check.detail.clone(), |error| {
                error.to_string().replace('\n', &format!("\n{:24}", ""))
            });
            app.ui.say(format!("{mark}  {:<18}  {text}", check.name));
        }
        let mut done = Done::from(json!({ "checks": checks }));
        match checks.iter().find_map(|check| check.error.as_ref()) {
            Some(error) => done = done.failed_with(error),
            None => app.ui.say("All is ready."),
        }
        Ok(done)
    }
}
