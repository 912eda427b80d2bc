use clap::Subcommand;
use serde_json::json;

use super::pull::Pull;
use crate::commands::inspect::infer_schema;
use crate::{
    cli::{app::App, brief, done::Done, global::DryRun, table, ui::Ui},
    commands::{
        definitions::{SchemaStatus, SchemaStatusCommand},
        pull::PullKind,
        sync::SyncCommand,
    },
    error::Result,
    model::Status,
    plan::sync::SyncScope,
    text::count,
};

#[derive(Subcommand)]
pub enum Schema {
    /// Compare the declared options and views with the server's, and count what a new validator rejects
    #[command(after_help = "Example:\n  miri schema status users")]
    Status {
        /// Only this collection or view
        name: Option<String>,
        /// Leave out what is Ok
        #[arg(short, long)]
        quiet: bool,
    },
    /// Create and change the declared collections and views; nothing is ever dropped
    #[command(after_help = "Example:\n  miri schema sync --dry-run")]
    Sync {
        /// Only this collection or view
        name: Option<String>,
        #[command(flatten)]
        preview: DryRun,
    },
    /// Write schema files from the live database
    #[command(after_help = "Example:\n  miri schema pull users")]
    Pull(Pull),
    /// Write a validator that all of a collection's documents pass
    #[command(after_help = "Example:\n  miri schema infer users")]
    Infer {
        /// The collection
        name: String,
        /// Overwrite a schema file that differs; its other options stay
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        preview: DryRun,
    },
}

impl Schema {
    pub async fn run(self, app: &App) -> Result<Done> {
        match self {
            Self::Status { name, quiet } => {
                app.run(SchemaStatusCommand { name }, |ui, schemas| show_status(ui, schemas, quiet)).await
            }
            Self::Sync { name, preview } => {
                let command =
                    SyncCommand { options: preview.options(), scope: SyncScope::Schemas, only: name };
                app.run(command, |ui, report| ui.report(&report, "the schema is as declared")).await
            }
            Self::Infer { name, force, preview: DryRun { dry_run } } => {
                let inferred = infer_schema(&app.context()?, &name, force, dry_run).await?;
                let (path, documents) = (inferred.file.path.display(), count(inferred.documents, "document"));
                app.ui.end_progress();
                app.ui.say(match (dry_run, inferred.file.written) {
                    (true, _) => {
                        format!("{}Dry run: {path} would hold this, from {documents}.", inferred.text)
                    }
                    (false, true) => format!(
                        "wrote     {path}, from {documents}\nNext: read it, and run `miri schema sync`."
                    ),
                    (false, false) => format!("unchanged {path}"),
                });
                Ok(json!({ "dryRun": dry_run, "files": [inferred.file], "documents": inferred.documents })
                    .into())
            }
            Self::Pull(pull) => pull.run(app, PullKind::Schema).await,
        }
    }
}

fn show_status(ui: &Ui, mut schemas: Vec<SchemaStatus>, hides_ok: bool) -> Done {
    let tally = table::tally(schemas.iter().map(|row| row.status));
    schemas.retain(|row| !hides_ok || row.status != Status::Ok);
    show(ui, &schemas);
    ui.say(if tally.is_empty() {
        "No schema is declared; `miri schema pull` starts from the database's."
    } else {
        &tally
    });
    Done { brief: brief::of_statuses(&[], &[], &schemas), ..json!({ "schemas": schemas }).into() }
}

pub fn show(ui: &Ui, schemas: &[SchemaStatus]) {
    let row = |schema: &SchemaStatus| {
        let differences =
            (!schema.differences.is_empty()).then(|| format!("differs in {}", schema.differences.join(", ")));
        let rejected =
            schema.rejected.map(|rejected| format!("would reject {}", count(rejected, "document")));
        let notes = table::notes([
            schema.error.as_deref().or(differences.as_deref()),
            rejected.as_deref(),
            schema.loosened.then_some("loosened: it accepts the old shape or the new"),
            schema.waits.then_some(table::WAITS),
        ]);
        vec![schema.name.clone(), schema.kind.into(), table::status(schema.status), notes]
    };
    if !schemas.is_empty() {
        ui.say(table::render(
            &["NAME", "TYPE", "STATUS", "NOTE"],
            &schemas.iter().map(row).collect::<Vec<_>>(),
        ));
    }
}
