use clap::Args;
use serde_json::json;

use crate::{
    cli::{App, Done, FOUND_SOMETHING, table},
    command::{
        catalog::{index_status, schema_status},
        status::{ScriptStatus, StatusOptions, has_tests, status},
    },
    error::{Error, ErrorKind, Result},
    run::{Session, Sources},
    status::Status as Standing,
    text::count,
};

/// Show where each patch stands, and how many documents it has left
#[derive(Args)]
#[command(after_help = "Example:\n  miri status --all\n  miri -e production status --check")]
pub struct Status {
    /// Include the init scripts
    #[arg(long)]
    all: bool,
    /// Exit 3 if any script, index or schema is pending, degraded or drifted, or documents are stranded
    #[arg(long)]
    check: bool,
    /// Skip the test() calls, and mongosh with them
    #[arg(long)]
    no_test: bool,
}

impl Status {
    pub async fn run(self, app: &App) -> Result<Done> {
        let (context, options) =
            (app.context()?, StatusOptions { all: self.all || self.check, no_test: self.no_test });
        let sources = Sources::load(&context)?;
        let mut session = Session::open(&context, &sources, has_tests(&sources, options)).await?;
        let read = async {
            let scripts = status(&mut session, &sources, options).await?;
            if !self.check {
                return Ok((scripts, None));
            }
            let indexes = index_status(&session, &sources.index_files(None)?, false).await?;
            Ok((scripts, Some((indexes, schema_status(&session, &sources.schema_files(None)?).await?))))
        };
        let read = read.await;
        let (scripts, definitions) = session.close(read).await?;

        let mut done = show(app, &scripts, "There are no patches; `miri create <description>` starts one.");
        let Some((indexes, schemas)) = definitions else { return Ok(done) };
        (done.fields["indexes"], done.fields["schemas"]) = (json!(indexes), json!(schemas));
        let indexes: Vec<_> = indexes.into_iter().filter(|index| index.pending).collect();
        let schemas: Vec<_> = schemas.into_iter().filter(|schema| schema.status != Standing::Ok).collect();
        crate::cli::commands::catalog::indexes::show(app, &indexes);
        crate::cli::commands::catalog::schema::show(app, &schemas);
        let drifted = scripts
            .iter()
            .filter(|script| {
                ![Standing::Ok, Standing::Superseded, Standing::Skipped].contains(&script.status)
                    || script.stranded.is_some()
            })
            .count()
            + indexes.len()
            + schemas.len();
        app.ui.say(if drifted == 0 {
            "Check passed.".into()
        } else {
            format!("Check failed: {} not Ok.", count(drifted, "item"))
        });
        if done.code == 0 && drifted > 0 {
            done.code = FOUND_SOMETHING;
        }
        Ok(done)
    }
}

pub fn show(app: &App, scripts: &[ScriptStatus], if_none: &str) -> Done {
    app.ui.end_progress();
    let row = |script: &ScriptStatus| {
        // The row already names the script.
        let own = format!("{}/{} ", script.group, script.name);
        let error = script.error.as_deref().map(|error| error.trim_start_matches(&own));
        let notes = table::notes([script.description.as_deref(), script.note.as_deref(), error]);
        vec![
            script.group.clone(),
            script.name.clone(),
            table::status(script.status),
            table::optional(script.remaining),
            notes,
        ]
    };
    if scripts.is_empty() {
        app.ui.say(if_none);
    } else {
        app.ui.say(table::render(
            &["GROUP", "PATCH", "STATUS", "REMAINING", "NOTE"],
            &scripts.iter().map(row).collect::<Vec<_>>(),
        ));
        app.ui.say(table::tally(scripts.iter().map(|script| script.status)));
    }
    let mut done = Done::from(json!({ "patches": scripts }));
    let failed = scripts.iter().filter(|script| script.status == Standing::Error);
    let errors: Vec<String> = failed.filter_map(|script| script.error.clone()).collect();
    if !errors.is_empty() {
        let error =
            Error::new(ErrorKind::Script, format!("test() failed in {}", count(errors.len(), "patch")))
                .with_details(errors);
        app.ui.error(&error);
        (done.fields["error"], done.code) = (json!(error), error.kind().exit_code());
    }
    done
}
