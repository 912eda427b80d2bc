//! What the engine needs to know of a command in order to run it on many databases.

use super::Invocation;
use crate::{error::Result, event::Step};

/// The typed options of a command that works on one database.
pub trait Command: Sized + Sync {
    type Report: Send;

    fn run(&self, invocation: &Invocation) -> impl Future<Output = Result<Self::Report>> + Send;

    /// The same command as a dry run. It is `None` for a command that writes nothing as it is.
    fn as_dry_run(&self) -> Option<Self> {
        None
    }

    /// The steps that a report of the dry run plans.
    fn planned_steps(_report: Self::Report) -> Vec<Step> {
        vec![]
    }

    /// Whether it needs consent even in an environment that is not protected.
    fn always_asks(&self) -> bool {
        false
    }

    /// For a command that takes the last run back, which must leave out the databases that this run never reached.
    fn takes_back(&self) -> Option<TakesBack> {
        None
    }
}

/// Which run a command means by the last one.
#[derive(Clone, Copy)]
pub enum TakesBack {
    /// The last run that applied a patch, or failed to.
    AppliedPatches,
    /// The last run whose work is not undone.
    Images,
    /// The last undo that left something for `--force`, or else as `Images`.
    RefusedImages,
}
