use clap::Args;
use serde_json::{Value, json};

use crate::{
    cli::{app::App, done::Done, table},
    error::Result,
};

/// Show each setting, with passwords masked, and where it came from
#[derive(Args)]
#[command(after_help = "Example:\n  miri -e production config")]
pub struct ConfigArgs {
    /// Print the JSON Schema of .mirirc instead
    #[arg(long)]
    schema: bool,
}

impl ConfigArgs {
    pub fn run(self, app: &App) -> Result<Done> {
        if self.schema {
            let schema = crate::config::schema();
            app.ui.say(format!("{schema:#}"));
            return Ok(json!({ "schema": schema }).into());
        }
        let settings = app.context()?.settings;
        let plain = |value: &Value| match value {
            Value::Null => "-".into(),
            other => other.as_str().map_or_else(|| other.to_string(), String::from),
        };
        let rows = settings
            .shown
            .iter()
            .map(|shown| vec![shown.key.into(), plain(&shown.value), shown.source.clone()]);
        app.ui.say(table::render(&["KEY", "VALUE", "FROM"], &rows.collect::<Vec<_>>()));
        Ok(json!({ "file": settings.config_file, "environment": settings.environment, "settings": settings.shown }).into())
    }
}
