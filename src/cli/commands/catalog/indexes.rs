use clap::{Args, Subcommand};
use serde_json::json;

use super::pull::Pull;
use crate::{
    cli::{App, Done, arguments::DryRun, table},
    command::{
        catalog::{IndexStatus, index_status},
        pull::What,
        sync::sync,
    },
    config::SettingsBuilder,
    error::Result,
    plan::sync::Scope,
    run::{Session, Sources},
    status::Status,
};

#[derive(Subcommand)]
pub enum Indexes {
    /// Compare the declared indexes with the server's
    #[command(after_help = "Example:\n  miri indexes status users --quiet")]
    Status {
        /// Only this collection
        collection: Option<String>,
        /// Leave out the indexes that are Ok
        #[arg(short, long)]
        quiet: bool,
    },
    /// Build the declared indexes, then drop the undeclared ones
    #[command(after_help = "Example:\n  miri indexes sync users --hide")]
    Sync {
        /// Only this collection
        collection: Option<String>,
        #[command(flatten)]
        undeclared: Undeclared,
        #[command(flatten)]
        preview: DryRun,
    },
    /// Write index files from the live database
    #[command(after_help = "Example:\n  miri indexes pull users")]
    Pull(Pull),
}

#[derive(Args)]
pub struct Undeclared {
    /// Hide undeclared indexes instead of dropping them
    #[arg(long)]
    hide: bool,
    /// Leave undeclared indexes as they are
    #[arg(long, conflicts_with = "hide")]
    no_drop: bool,
}

impl Undeclared {
    pub fn apply(&self, builder: SettingsBuilder) -> SettingsBuilder {
        if self.hide || self.no_drop {
            builder.set("hideIndexes", self.hide).set("dropIndexes", false)
        } else {
            builder
        }
    }
}

impl Indexes {
    pub async fn run(self, app: &App) -> Result<Done> {
        match self {
            Self::Status { collection, quiet } => {
                let context = app.context()?;
                let sources = Sources::load(&context)?;
                let files = sources.index_files(collection.as_deref())?;
                let session = Session::open(&context, &sources, false).await?;
                let indexes = index_status(&session, &files, true).await;
                let mut indexes = session.close(indexes).await?;
                let tally = table::tally(indexes.iter().map(|index| index.status));
                indexes.retain(|index| !quiet || index.status != Status::Ok);
                show(app, &indexes);
                app.ui.say(if tally.is_empty() {
                    "No indexes are declared; `miri indexes pull` starts from the database's."
                } else {
                    &tally
                });
                Ok(json!({ "indexes": indexes }).into())
            }
            Self::Sync { collection, preview, .. } => {
                let context = app.context()?;
                Ok(app.ui.report(
                    &sync(&context, &preview.options(), Scope::Indexes, collection.as_deref()).await?,
                    "the indexes are as declared",
                ))
            }
            Self::Pull(pull) => pull.run(app, What::Indexes).await,
        }
    }
}

pub fn show(app: &App, indexes: &[IndexStatus]) {
    let row = |index: &IndexStatus| {
        let (size, notes) = (
            table::optional(index.size_bytes.map(indicatif::HumanBytes)),
            table::notes([Some(index.definition.as_str()), index.note.as_deref()]),
        );
        vec![
            index.collection.clone(),
            index.name.clone(),
            table::status(index.status),
            size,
            table::optional(index.uses),
            notes,
        ]
    };
    if !indexes.is_empty() {
        app.ui.say(table::render(
            &["COLLECTION", "INDEX", "STATUS", "SIZE", "USES", "DEFINITION"],
            &indexes.iter().map(row).collect::<Vec<_>>(),
        ));
    }
}
