use clap::Args;
use serde_json::json;

use crate::{
    cli::{app::App, brief, commands::catalog, done::Done, table, ui::Ui},
    commands::status::{ScriptStatus, StatusCommand, StatusOptions, StatusReport},
    error::{Error, ErrorKind, Result},
    model::Status,
    text::count,
};

/// Show where each patch stands, and how many documents it has left
#[derive(Args)]
#[command(after_help = "Example:\n  miri status --all\n  miri -e production status --check")]
pub struct StatusArgs {
    /// Include the init scripts
    #[arg(long)]
    all: bool,
    /// Exit 3 if any script, index or schema is pending, degraded or drifted, or documents are stranded
    #[arg(long)]
    check: bool,
    /// Skip the test() calls, and mongosh with them
    #[arg(long)]
    no_test: bool,
    /// Let the check accept what `sync --before-deploy` leaves for after the deploy
    #[arg(long, requires = "check")]
    before_deploy: bool,
}

impl StatusArgs {
    pub async fn run(self, app: &App) -> Result<Done> {
        const NO_PATCHES: &str = "There are no patches; `miri create <description>` starts one.";
        let options =
            StatusOptions { all: self.all, no_test: self.no_test, before_deploy: self.before_deploy };
        if !self.check {
            let command = StatusCommand { options, with_definitions: false };
            return app.run(command, |ui, report| show(ui, &report.scripts, NO_PATCHES)).await;
        }
        app.run(StatusCommand::check(options), |ui, report| {
            let (mut done, not_ok) = (show(ui, &report.scripts, NO_PATCHES), report.not_ok());
            let StatusReport { scripts, mut indexes, mut schemas } = report;
            (done.fields["indexes"], done.fields["schemas"]) = (json!(indexes), json!(schemas));
            done.brief = brief::of_statuses(&scripts, &indexes, &schemas);
            indexes.retain(|index| index.pending || index.status == Status::Running);
            schemas.retain(|schema| schema.status != Status::Ok);
            catalog::indexes::show(ui, &indexes);
            catalog::schema::show(ui, &schemas);
            ui.say(if not_ok == 0 {
                "Check passed.".into()
            } else {
                format!("Check failed: {} not Ok.", count(not_ok, "item"))
            });
            done.found_something(not_ok > 0)
        })
        .await
    }
}

pub fn show(ui: &Ui, scripts: &[ScriptStatus], if_none: &str) -> Done {
    ui.end_progress();
    let row = |script: &ScriptStatus| {
        // The row already names the script.
        let own = format!("{}/{} ", script.group, script.name);
        let error = script.error.as_deref().map(|error| error.trim_start_matches(&own));
        let notes = table::notes([
            script.description.as_deref(),
            if script.waits { Some(table::WAITS) } else { script.note.as_deref() },
            error,
        ]);
        vec![
            script.group.clone(),
            script.name.clone(),
            table::status(script.status),
            table::optional(script.remaining),
            notes,
        ]
    };
    if scripts.is_empty() {
        ui.say(if_none);
    } else {
        ui.say(table::render(
            &["GROUP", "PATCH", "STATUS", "REMAINING", "NOTE"],
            &scripts.iter().map(row).collect::<Vec<_>>(),
        ));
        ui.say(table::tally(scripts.iter().map(|script| script.status)));
    }
    let mut done =
        Done { brief: brief::of_statuses(scripts, &[], &[]), ..json!({ "patches": scripts }).into() };
    let failed = scripts.iter().filter(|script| script.status == Status::Error);
    let errors: Vec<String> = failed.filter_map(|script| script.error.clone()).collect();
    if !errors.is_empty() {
        let error =
            Error::new(ErrorKind::Script, format!("test() failed in {}", count(errors.len(), "patch")))
                .with_details(errors);
        ui.error(&error);
        done = done.failed_with(&error);
    }
    done
}
