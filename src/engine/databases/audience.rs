//! What the caller of a command on many databases chooses, and how it hears of each database.

use std::sync::Arc;

use crate::{context::Listener, error::Result, event::Step};

/// The flags for many databases. Start from `DatabasesOptions::default()` and set fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DatabasesOptions {
    /// Only those of `databases` that match this name or pattern.
    pub only: Option<String>,
    /// How many to work on at a time. The default is 4.
    pub parallel: usize,
    /// Go on with the others after one has failed.
    pub keep_going: bool,
}

impl Default for DatabasesOptions {
    fn default() -> Self {
        Self { only: None, parallel: 4, keep_going: false }
    }
}

/// What a dry run of the command found in one database.
pub struct DatabasePlan {
    pub database: String,
    pub steps: Result<Vec<Step>>,
}

/// Is shown the plans of all databases at once, and may block.
pub type ConfirmAll = Arc<dyn Fn(&[DatabasePlan]) -> bool + Send + Sync>;

/// Gets the events and the report of each database. It turns a report into its `Outcome` at once, since thousands
/// of whole reports would take much memory.
pub trait Audience<Report>: Sync {
    /// What it keeps while one database is served.
    type Pending: Send;
    type Outcome: Send;

    /// A database begins, which is one of `total`. Its events go to the listener.
    fn begin(&self, database: &str, total: usize) -> (Listener, Self::Pending);

    fn end(&self, pending: Self::Pending, report: Result<Report>) -> Self::Outcome;

    fn progress(&self, _done: usize, _total: usize) {}

    /// Who is asked once for all databases. Without one, each database asks as it would alone.
    fn confirm_all(&self) -> Option<ConfirmAll> {
        None
    }
}
