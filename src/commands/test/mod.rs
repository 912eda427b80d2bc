//! `miri test` runs patches on their examples, on a throwaway server.
//!
//! `case.rs` runs one patch on one example. `history.rs` then takes the result through the later patches, and sees what
//! `sync --degraded` does to it.

mod batches;
mod case;
mod command;
pub mod examples;
mod history;
mod matching;
mod report;
mod server;
mod update;

pub use self::{
    command::{TestOptions, test},
    report::{CaseReport, Problem, TestReport},
};
