//! The options of a command on many databases, and the trait through which its caller gets each database's
//! results.

use std::sync::Arc;

use crate::{context::Listener, error::Result, event::Step};

/// The flags for many databases. Start from `DatabasesOptions::default()` and set fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DatabasesOptions {
    /// Work only on the configured databases that match this name or pattern.
    pub only: Option<String>,
    /// How many databases to work on at a time. The default is 4.
    pub parallel: usize,
    /// Go on with the other databases after one has failed.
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

/// A callback that gets the plans of all databases at once, and returns whether they may run. It may block.
pub type ConfirmAll = Arc<dyn Fn(&[DatabasePlan]) -> bool + Send + Sync>;

/// Gets the events and the report of each database. It turns a report into its `Outcome` at once, since thousands
/// of whole reports would take much memory.
pub trait Audience<Report>: Sync {
    /// The state that the audience keeps while the command works on one database.
    type Pending: Send;
    type Outcome: Send;

    /// Called when work begins on `database`, which is one of `total`. Its events go to the returned
    /// listener.
    fn begin(&self, database: &str, total: usize) -> (Listener, Self::Pending);

    fn end(&self, pending: Self::Pending, report: Result<Report>) -> Self::Outcome;

    fn progress(&self, _done: usize, _total: usize) {}

    /// The callback that is asked once for all databases. Without one, each database asks as it would alone.
    fn confirm_all(&self) -> Option<ConfirmAll> {
        None
    }
}
