use clap::Subcommand;

use crate::{
    cli::{app::App, done::Done, global::DryRun, ui::Ui},
    commands::{
        scripts::{ScriptsAction, ScriptsCommand, TypedName},
        status::{StatusCommand, StatusOptions, StatusReport},
        sync::SyncCommand,
    },
    error::Result,
    event::Report,
    model::script_id::INIT,
    plan::{single::Flags, sync::SyncScope},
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
        let show =
            |ui: &Ui, report: Report| ui.report(&report, "no init script is pending; --force runs one again");
        let named = |name| TypedName { group: INIT.into(), name };
        let (action, preview) = match self {
            Self::Status => {
                let command = StatusCommand {
                    options: StatusOptions { all: true, no_test: true, ..StatusOptions::default() },
                    with_definitions: false,
                };
                return app.run(command, show_status).await;
            }
            Self::Apply { patch: None, no_exec: false, force: false, preview } => {
                return app.run(SyncCommand::new(preview.options(), SyncScope::Init), show).await;
            }
            Self::Apply { patch: None, no_exec, force, preview } => {
                (ScriptsAction::ApplyInit(Flags { no_exec, force }), preview)
            }
            Self::Apply { patch: Some(name), no_exec, force, preview } => {
                (ScriptsAction::Apply(named(name), Flags { no_exec, force }), preview)
            }
            Self::Remove { patch, preview, .. } => {
                (ScriptsAction::Remove { script: named(patch), no_exec: true }, preview)
            }
        };
        app.run(ScriptsCommand::new(action, preview.dry_run), show).await
    }
}

fn show_status(ui: &Ui, StatusReport { mut scripts, .. }: StatusReport) -> Done {
    scripts.retain(|script| script.group == INIT);
    super::status::show(ui, &scripts, "There are no init scripts.")
}
