use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum, builder::PossibleValue};
use serde_json::json;

use crate::{
    cli::{app::App, done::Done, global::DryRun},
    commands::{
        import::{ImportedSettings, import},
        setup::NewFile,
    },
    config::{FILE_NAME, Settings},
    error::{Error, Result},
    event::Event,
    state::foreign::Tool,
};

/// Take over another tool's state, so that nothing runs twice; that state is left as it is
#[derive(Args)]
#[command(
    after_help = "Example:\n  miri import migrate-mongo --dry-run\n  miri import migrate-mongoose --db mongodb://localhost/shop"
)]
pub struct Import {
    /// The tool
    tool: Tool,
    /// migrate-mongo's config [default: migrate-mongo-config.js]
    #[arg(long)]
    file: Option<PathBuf>,
    /// The collection that holds the tool's state, if it is not the usual one
    #[arg(long, value_name = "NAME")]
    collection: Option<String>,
    #[command(flatten)]
    preview: DryRun,
}

impl ValueEnum for Tool {
    fn value_variants<'a>() -> &'a [Self] {
        &Self::ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name()))
    }
}

impl Import {
    pub async fn run(self, app: &App) -> Result<Done> {
        let (settings, config) = match self.tool {
            Tool::MigrateMongo => self.take_over_config(app).await?,
            _ if self.file.is_some() => {
                return Err(Error::input("--file is for migrate-mongo's config")
                    .with_hint("use --db, --migrations and --collection"));
            }
            _ => (app.builder().load()?, None),
        };
        let (context, dry_run) = (app.context_for(app.narrowed(settings)?), self.preview.dry_run);
        let report = import(&context, self.tool, self.collection.as_deref(), dry_run).await?;
        if let Some(config) = &config {
            if !dry_run {
                config.write()?;
            }
            app.ui.say(format!(
                "{:<9} {}",
                if dry_run { "create" } else { "created" },
                config.path.display()
            ));
            let is_unset = |name: &String| {
                config.text.contains(&format!("${{{name}}}"))
                    && !context.settings.variables.contains_key(name)
            };
            for name in ImportedSettings::placeholders().filter(is_unset) {
                context
                    .note(format!("no password was written down: {name} stands for the one in the config"));
            }
        }
        let mut done = app
            .ui
            .report(&report, &format!("{} has applied nothing that miri does not know of", self.tool.name()));
        done.fields["config"] = json!(config.map(|config| config.path));
        Ok(done)
    }

    /// What `.mirirc` and flags say wins; migrate-mongo's config fills in the rest.
    async fn take_over_config(&self, app: &App) -> Result<(Settings, Option<NewFile>)> {
        let builder = app.builder().config_may_be_missing();
        let own = Settings { warnings: vec![], ..builder.load()? };
        let path = app.global.config.as_deref().unwrap_or(Path::new(FILE_NAME));
        let context = app.context_for(own.clone());
        let takeover = ImportedSettings::evaluate(&context, &builder, path, self.file.as_deref()).await?;
        let unset: Vec<_> = takeover
            .settings
            .iter()
            .filter(|(key, _)| own.is_default(key) && (*key != "databaseName" || own.is_default("db")))
            .collect();
        let settings = unset.iter().fold(builder, |builder, (key, value)| builder.set(key, value)).load()?;
        let Some(existing) = &own.config_file else {
            if !takeover.lost_variables.is_empty() {
                let names = takeover.lost_variables.join(", ");
                app.ui.show(&Event::Warning(format!("the config reads {names}, but {FILE_NAME} gets the values as they are here; write ${{NAME}} where environments differ")));
            }
            let mut file = takeover.file;
            file.insert("undo".into(), true.into());
            file.insert("batchWrites".into(), true.into());
            return Ok((settings, Some(NewFile::config(path, &file.into()))));
        };
        let is_usual = |key: &str| {
            [("migrations", "migrations"), ("migrationFileExtension", ".js")]
                .iter()
                .any(|(name, usual)| *name == key && takeover.file[key] == *usual)
        };
        for (key, _) in unset.into_iter().filter(|(key, _)| !is_usual(key)) {
            app.ui.show(&Event::Warning(format!(
                "{} was left as it is; add \"{key}\": {} to it",
                existing.display(),
                takeover.file[*key]
            )));
        }
        Ok((settings, None))
    }
}
