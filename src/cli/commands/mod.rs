//! One thin file for each command: its flags, the call, and how its result is shown.

mod catalog {
    pub mod indexes;
    pub mod inspect;
    pub mod pull;
    pub mod schema;
}
mod connect {
    pub mod doctor;
    pub mod shell;
}
mod migrate {
    pub mod background;
    pub mod baseline;
    pub mod init;
    pub mod patch;
    pub mod rehearse;
    pub mod rollback;
    pub mod squash;
    pub mod status;
    pub mod sync;
    pub mod test;
}
mod project {
    pub mod check;
    pub mod completions;
    pub mod config;
    pub mod create;
    pub mod explain;
    pub mod import;
    pub mod models;
    pub mod setup;
}
mod recover {
    pub mod history;
    pub mod repair;
    pub mod undo;
    pub mod unlock;
}

use clap::Subcommand;

use super::{app::App, done::Done};
use crate::error::Result;

#[derive(Subcommand)]
pub enum CommandLine {
    Status(migrate::status::StatusArgs),
    Sync(migrate::sync::SyncArgs),
    /// Work with the init scripts
    #[command(subcommand, after_help = "Example:\n  miri init status")]
    Init(migrate::init::Init),
    /// Work with the declared indexes
    #[command(subcommand, after_help = "Example:\n  miri indexes status")]
    Indexes(catalog::indexes::Indexes),
    /// Work with the declared collection options, validators and views
    #[command(subcommand, after_help = "Example:\n  miri schema status")]
    Schema(catalog::schema::Schema),
    /// Work with the versioned patches
    #[command(subcommand, after_help = "Example:\n  miri patch diff")]
    Patch(migrate::patch::Patch),
    /// Run, pause and resume the patches that deploys have queued
    #[command(subcommand, after_help = "Example:\n  miri background run")]
    Background(migrate::background::Background),
    Rollback(migrate::rollback::RollbackArgs),
    Baseline(migrate::baseline::Baseline),
    Rehearse(migrate::rehearse::Rehearse),
    Inspect(catalog::inspect::Inspect),
    Test(migrate::test::TestArgs),
    Squash(migrate::squash::SquashArgs),
    History(recover::history::History),
    Undo(recover::undo::UndoArgs),
    Repair(recover::repair::Repair),
    Unlock(recover::unlock::Unlock),
    Setup(project::setup::Setup),
    Create(project::create::Create),
    /// Compare your Mongoose models with the data, and draft patches from them
    #[command(subcommand, after_help = "Example:\n  miri models status")]
    Models(project::models::Models),
    Check(project::check::CheckArgs),
    Import(project::import::Import),
    Config(project::config::ConfigArgs),
    Explain(project::explain::Explain),
    Doctor(connect::doctor::Doctor),
    Shell(connect::shell::Shell),
    Exec(connect::shell::Exec),
    Completions(project::completions::Completions),
}

impl CommandLine {
    pub(super) async fn run(self, app: &App) -> Result<Done> {
        match self {
            Self::Status(command) => command.run(app).await,
            Self::Sync(command) => command.run(app).await,
            Self::Init(command) => command.run(app).await,
            Self::Indexes(command) => command.run(app).await,
            Self::Schema(command) => command.run(app).await,
            Self::Patch(command) => command.run(app).await,
            Self::Background(command) => command.run(app).await,
            Self::Rollback(command) => command.run(app).await,
            Self::Baseline(command) => command.run(app).await,
            Self::Rehearse(command) => command.run(app).await,
            Self::Inspect(command) => command.run(app).await,
            Self::Test(command) => command.run(app).await,
            Self::Squash(command) => command.run(app).await,
            Self::History(command) => command.run(app).await,
            Self::Undo(command) => command.run(app).await,
            Self::Repair(command) => command.run(app).await,
            Self::Unlock(command) => command.run(app).await,
            Self::Setup(command) => command.run(app),
            Self::Create(command) => command.run(app),
            Self::Models(command) => command.run(app).await,
            Self::Check(command) => command.run(app),
            Self::Import(command) => command.run(app).await,
            Self::Config(command) => command.run(app),
            Self::Explain(command) => command.run(app),
            Self::Doctor(command) => command.run(app).await,
            Self::Shell(command) => command.run(app).await,
            Self::Exec(command) => command.run(app).await,
            Self::Completions(command) => command.run(app),
        }
    }
}
