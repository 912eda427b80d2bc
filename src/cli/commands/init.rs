use clap::Subcommand;

use crate::{
    cli::{App, Done, arguments::DryRun},
    error::Result,
    plan::{
        select,
        single::{self, Flags},
        sync::{self, Scope, SyncOptions},
    },
    project::{INIT, Kind},
    run::{self, Needs, Session, Sources, status::StatusOptions},
};

#[derive(Subcommand)]
pub enum Init {
    /// Run the init scripts that have not run, or one of them
    #[command(after_help = "Example:\n  miri init apply\n  miri init apply 02-seed-data --force")]
    Apply {
        /// One script's name, with or without its extension
        patch: Option<String>,
        /// Record it without running it
        #[arg(long)]
        no_exec: bool,
        /// Run it although it is recorded
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        preview: DryRun,
    },
    /// Delete an init script's record; nothing runs, since it has no down()
    #[command(after_help = "Example:\n  miri init remove 02-seed-data")]
    Remove {
        /// The script's name, with or without its extension
        patch: String,
        /// Accepted, and makes no difference
        #[arg(long)]
        no_exec: bool,
        #[command(flatten)]
        preview: DryRun,
    },
    /// Show where each init script stands
    #[command(after_help = "Example:\n  miri init status")]
    Status,
}

impl Init {
    pub(super) async fn run(self, app: &App) -> Result<Done> {
        let context = app.context()?;
        let report =
            match self {
                Self::Apply { patch, no_exec, force, preview } => {
                    let flags = Flags { no_exec, force, rerun_drivers: false };
                    let report =
                        run::execute(&context, Needs::default(), preview.dry_run, false, |entries| {
                            match &patch {
                                Some(name) => {
                                    single::apply(entries, &[select::named(entries, INIT, name)?], flags)
                                }
                                None if no_exec || force => {
                                    let all = entries.iter().filter(|entry| {
                                        entry.id.kind() == Kind::Init && entry.local.is_some()
                                    });
                                    single::apply(entries, &all.collect::<Vec<_>>(), flags)
                                }
                                None => sync::plan(entries, &SyncOptions::default(), Scope::Init, false),
                            }
                        });
                    report.await?
                }
                Self::Remove { patch, preview, .. } => {
                    let planner =
                        |entries: &[_]| single::remove(entries, select::named(entries, INIT, &patch)?, true);
                    run::execute(&context, Needs::default(), preview.dry_run, false, planner).await?
                }
                Self::Status => {
                    let sources = Sources::load(&context)?;
                    let mut session = Session::open(&context, &sources, false).await?;
                    let scripts = session.status(&sources, StatusOptions { all: true, no_test: true }).await;
                    let mut scripts = session.close(scripts).await?;
                    scripts.retain(|script| script.group == INIT);
                    return Ok(super::status::show(app, &scripts, "There are no init scripts."));
                }
            };
        Ok(app.ui.report(&report, "no init script is pending; --force runs one again"))
    }
}
