use clap::{Args, Subcommand};
use serde_json::json;

use super::pull::Pull;
use crate::{
    cli::{app::App, brief, done::Done, global::DryRun, table, ui::Ui},
    commands::{
        definitions::{IndexStatus, IndexStatusCommand},
        pull::PullKind,
        sync::SyncCommand,
    },
    config::SettingsBuilder,
    error::Result,
    model::Status,
    plan::sync::{SyncOptions, SyncScope},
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
        undeclared: UndeclaredFlags,
        /// Do not wait for the builds of search indexes
        #[arg(long)]
        no_wait_search: bool,
        #[command(flatten)]
        preview: DryRun,
    },
    /// Write index files from the live database
    #[command(after_help = "Example:\n  miri indexes pull users")]
    Pull {
        #[command(flatten)]
        pull: Pull,
        /// Only the search and vector indexes, which are otherwise pulled once the project has a file of them
        #[arg(long)]
        search: bool,
    },
}

#[derive(Args)]
pub struct UndeclaredFlags {
    /// Hide undeclared indexes instead of dropping them
    #[arg(long)]
    hide: bool,
    /// Leave undeclared indexes as they are
    #[arg(long, conflicts_with = "hide")]
    no_drop: bool,
}

impl UndeclaredFlags {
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
                app.run(IndexStatusCommand { collection }, |ui, indexes| show_status(ui, indexes, quiet))
                    .await
            }
            Self::Sync { collection, undeclared, no_wait_search, preview } => {
                let options = SyncOptions { no_wait_search, ..preview.options() };
                let command = SyncCommand { options, scope: SyncScope::Indexes, only: collection };
                app.run_with(undeclared.apply(app.builder()), command, |ui, report| {
                    ui.report(&report, "the indexes are as declared")
                })
                .await
            }
            Self::Pull { pull, search } => {
                pull.run(app, if search { PullKind::SearchIndexes } else { PullKind::Indexes }).await
            }
        }
    }
}

fn show_status(ui: &Ui, mut indexes: Vec<IndexStatus>, hides_ok: bool) -> Done {
    let tally = table::tally(indexes.iter().map(|row| row.status));
    indexes.retain(|row| !hides_ok || row.status != Status::Ok);
    show(ui, &indexes);
    ui.say(if tally.is_empty() {
        "No indexes are declared; `miri indexes pull` starts from the database's."
    } else {
        &tally
    });
    Done { brief: brief::of_statuses(&[], &indexes, &[]), ..json!({ "indexes": indexes }).into() }
}

pub fn show(ui: &Ui, indexes: &[IndexStatus]) {
    let row = |index: &IndexStatus| {
        let (size, notes) = (
            table::optional(index.size_bytes.map(indicatif::HumanBytes)),
            table::notes([
                index.search_type.as_deref(),
                Some(index.definition.as_str()),
                index.note.as_deref(),
                index.waits.then_some(table::WAITS),
            ]),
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
        ui.say(table::render(
            &["COLLECTION", "INDEX", "STATUS", "SIZE", "USES", "DEFINITION"],
            &indexes.iter().map(row).collect::<Vec<_>>(),
        ));
    }
}
