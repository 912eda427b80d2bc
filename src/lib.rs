//! A MongoDB migration and patch manager. This is the library behind the `miri` command, for
//! applications that migrate as they start. It needs a Tokio runtime, and `mongosh` on `PATH`
//! whenever a script has to run.
//!
//! ```no_run
#![doc = include_str!("../examples/migrate_on_start.rs")]
//! ```
#![warn(missing_docs)]

mod api;
mod app_models;
mod catalog;
mod census;
mod cli;
mod commands;
mod config;
mod connect;
mod context;
mod copies;
mod definitions;
mod engine;
mod error;
mod event;
mod images;
mod model;
mod plan;
mod project;
mod scratch;
mod script;
mod state;
mod text;
mod worker;

pub use self::{
    api::{DatabaseReport, Databases, Miri},
    cli::run_cli,
    commands::{
        background::{BackgroundOptions, PaceChange},
        definitions::{IndexStatus, SchemaStatus},
        inspect::{FieldReport, InspectOptions, Inspection, OddField, ValidatorReport, Violation},
        models::{DraftOptions, DraftReport, ModelDifference, ModelsPullOptions, ModelsStatusOptions},
        status::{ScriptStatus, StatusOptions, StatusReport},
        test::{CaseReport, Problem, TestOptions, TestReport},
        undo::UndoReport,
    },
    config::{Settings, SettingsBuilder},
    engine::databases::DatabasesOptions,
    error::{Error, ErrorKind, Result},
    event::{Action, Event, Progress, Report, Step, Subject, Target},
    images::Conflict,
    model::{
        Status,
        stored::{BackgroundPace, BackgroundProgress},
    },
    plan::{rollback::Rollback, sync::SyncOptions, undo::UndoOptions},
};

/// Property tests take the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(13);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
