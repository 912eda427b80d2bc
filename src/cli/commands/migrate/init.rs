use clap::Subcommand;

use crate::{
    cli::{App, Done, arguments::DryRun},
    command::{
        status::{StatusOptions, status},
        sync::{on_scripts, sync},
    },
    error::Result,
    plan::{
        Situation, select,
        single::{self, Flags},
        sync::Scope,
    },
    project::{INIT, Kind},
    run::{Session, Sources},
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
    pub async fn run(self, app: &App) -> Result<Done> {
        let context = app.context()?;
        let report = match self {
            Self::Apply { patch: None, no_exec: false, force: false, preview } => {
                sync(&context, &preview.options(), Scope::Init, None).await?
            }
            Self::Apply { patch, no_exec, force, preview } => {
                let planner = |now: &Situation| {
                    let chosen = match &patch {
                        Some(name) => vec![select::named(&now.entries, INIT, name)?],
                        None => now
                            .entries
                            .iter()
                            .filter(|entry| {
                                entry.id.kind() == Kind::Init && entry.local.is_some() && !entry.is_skipped
                            })
                            .collect(),
                    };
                    single::apply(now, &chosen, Flags { no_exec, force })
                };
                on_scripts(&context, preview.dry_run, false, planner).await?
            }
            Self::Remove { patch, preview, .. } => {
                let planner =
                    |now: &Situation| single::remove(now, select::named(&now.entries, INIT, &patch)?, true);
                on_scripts(&context, preview.dry_run, false, planner).await?
            }
            Self::Status => {
                let sources = Sources::load(&context)?;
                let mut session = Session::open(&context, &sources, false).await?;
                let scripts =
                    status(&mut session, &sources, StatusOptions { all: true, no_test: true }).await;
                let mut scripts = session.close(scripts).await?;
                scripts.retain(|script| script.group == INIT);
                return Ok(super::status::show(app, &scripts, "There are no init scripts."));
            }
        };
        Ok(app.ui.report(&report, "no init script is pending; --force runs one again"))
    }
}
