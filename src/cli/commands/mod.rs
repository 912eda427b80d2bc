//! One thin file for each command: its flags, the call, and how its result is shown.

mod baseline;
mod check;
mod completions;
mod config;
mod create;
mod doctor;
mod history;
mod import;
mod indexes;
mod init;
mod patch;
mod pull;
mod rehearse;
mod repair;
mod rollback;
mod schema;
mod setup;
mod shell;
mod status;
mod sync;
mod unlock;

use clap::Subcommand;

use super::{App, Done};
use crate::error::Result;

#[derive(Subcommand)]
pub enum Command {
    Status(status::Status),
    Sync(sync::Sync),
    /// Work with the init scripts
    #[command(subcommand, after_help = "Example:\n  miri init status")]
    Init(init::Init),
    /// Work with the declared indexes
    #[command(subcommand, after_help = "Example:\n  miri indexes status")]
    Indexes(indexes::Indexes),
    /// Work with the declared collection options, validators and views
    #[command(subcommand, after_help = "Example:\n  miri schema status")]
    Schema(schema::Schema),
    /// Work with the versioned patches
    #[command(subcommand, after_help = "Example:\n  miri patch diff")]
    Patch(patch::Patch),
    Rollback(rollback::Rollback),
    Baseline(baseline::Baseline),
    Rehearse(rehearse::Rehearse),
    History(history::History),
    Repair(repair::Repair),
    Unlock(unlock::Unlock),
    Setup(setup::Setup),
    Create(create::Create),
    Check(check::Check),
    Import(import::Import),
    Config(config::Config),
    Doctor(doctor::Doctor),
    Shell(shell::Shell),
    Exec(shell::Exec),
    Completions(completions::Completions),
}

impl Command {
    pub(super) async fn run(self, app: &App) -> Result<Done> {
        match self {
            Self::Status(command) => command.run(app).await,
            Self::Sync(command) => command.run(app).await,
            Self::Init(command) => command.run(app).await,
            Self::Indexes(command) => command.run(app).await,
            Self::Schema(command) => command.run(app).await,
            Self::Patch(command) => command.run(app).await,
            Self::Rollback(command) => command.run(app).await,
            Self::Baseline(command) => command.run(app).await,
            Self::Rehearse(command) => command.run(app).await,
            Self::History(command) => command.run(app).await,
            Self::Repair(command) => command.run(app).await,
            Self::Unlock(command) => command.run(app).await,
            Self::Setup(command) => command.run(app),
            Self::Create(command) => command.run(app),
            Self::Check(command) => command.run(app),
            Self::Import(command) => command.run(app).await,
            Self::Config(command) => command.run(app),
            Self::Doctor(command) => command.run(app).await,
            Self::Shell(command) => command.run(app).await,
            Self::Exec(command) => command.run(app).await,
            Self::Completions(command) => command.run(app),
        }
    }
}
