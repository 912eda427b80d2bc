//! A MongoDB migration and patch manager. This is the library behind the `miri` command, for
//! applications that migrate as they start. It needs a Tokio runtime, and `mongosh` on `PATH`
//! whenever a script has to run.
//!
//! ```no_run
#![doc = include_str!("../examples/migrate_on_start.rs")]
//! ```
#![warn(missing_docs)]

mod agreement;
mod api;
mod catalog;
mod cli;
mod command;
mod config;
mod connect;
mod context;
mod copies;
mod error;
mod event;
mod footprint;
mod import;
mod lint;
mod plan;
mod project;
mod rehearse;
mod run;
mod scaffold;
mod script;
mod shell;
mod squash;
mod state;
mod status;
mod stored;
mod text;
mod undo;

pub use self::{
    api::Miri,
    cli::run_cli,
    command::status::{ScriptStatus, StatusOptions},
    config::{Settings, SettingsBuilder},
    error::{Error, ErrorKind, Result},
    event::{Action, Event, Progress, Report, Step, Subject, Target},
    plan::{rollback::Rollback, sync::SyncOptions},
    status::Status,
};

/// Property tests take the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(13);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
