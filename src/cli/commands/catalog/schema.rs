use clap::Subcommand;
use serde_json::json;

use super::pull::Pull;
use crate::{
    cli::{App, Done, arguments::DryRun, table},
    command::{
        catalog::{SchemaStatus, schema_status},
        pull::What,
        sync::sync,
    },
    error::Result,
    plan::sync::Scope,
    run::{Session, Sources},
    status::Status,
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
}

impl Schema {
    pub async fn run(self, app: &App) -> Result<Done> {
        match self {
            Self::Status { name, quiet } => {
                let context = app.context()?;
                let sources = Sources::load(&context)?;
                let files = sources.schema_files(name.as_deref())?;
                let session = Session::open(&context, &sources, false).await?;
                let schemas = schema_status(&session, &files).await;
                let mut schemas = session.close(schemas).await?;
                let tally = table::tally(schemas.iter().map(|schema| schema.status));
                schemas.retain(|schema| !quiet || schema.status != Status::Ok);
                show(app, &schemas);
                app.ui.say(if tally.is_empty() {
                    "No schema is declared; `miri schema pull` starts from the database's."
                } else {
                    &tally
                });
                Ok(json!({ "schemas": schemas }).into())
            }
            Self::Sync { name, preview } => Ok(app.ui.report(
                &sync(&app.context()?, &preview.options(), Scope::Schemas, name.as_deref()).await?,
                "the schema is as declared",
            )),
            Self::Pull(pull) => pull.run(app, What::Schema).await,
        }
    }
}

pub fn show(app: &App, schemas: &[SchemaStatus]) {
    let row = |schema: &SchemaStatus| {
        let differences =
            (!schema.differences.is_empty()).then(|| format!("differs in {}", schema.differences.join(", ")));
        let rejected =
            schema.rejected.map(|rejected| format!("would reject {}", count(rejected, "document")));
        let notes = table::notes([schema.error.as_deref().or(differences.as_deref()), rejected.as_deref()]);
        vec![schema.name.clone(), schema.kind.into(), table::status(schema.status), notes]
    };
    if !schemas.is_empty() {
        app.ui.say(table::render(
            &["NAME", "TYPE", "STATUS", "NOTE"],
            &schemas.iter().map(row).collect::<Vec<_>>(),
        ));
    }
}
