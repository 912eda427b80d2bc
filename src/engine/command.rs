//! What the engine needs to know of a command in order to run it on many databases.

use super::Invocation;
use crate::{error::Result, event::Step};

/// The typed options of a command that works on one database.
pub trait Command: Sized + Sync {
    type Report: Send;

    /// Whether it reads from where the URI's read preference says. Any command that decides something needs the primary.
    const OBEYS_READ_PREFERENCE: bool = false;

    fn run(&self, invocation: &Invocation) -> impl Future<Output = Result<Self::Report>> + Send;

    /// The same command as a dry run, or `None` if the command already writes nothing.
    fn as_dry_run(&self) -> Option<Self> {
        None
    }

    /// The steps that a report of the dry run plans.
    fn planned_steps(_report: Self::Report) -> Vec<Step> {
        vec![]
    }

    /// Whether the command needs consent even in an environment that is not protected.
    fn always_asks(&self) -> bool {
        false
    }

    /// Which run the command takes back, if any. Such a command must leave out the databases which that run
    /// never reached.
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
    /// The last undo that left something for `--force`, or else the same run as `Images`.
    RefusedImages,
}
