//! What a sync is asked to do.

use crate::model::Kind;

/// The flags of `miri sync`. Start from `SyncOptions::default()` and set fields.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct SyncOptions {
    /// Also run `up()` of applied patches whose `test()` is above 0.
    pub degraded: bool,
    /// Run `up()` of every patch, whatever `test()` says.
    pub all: bool,
    /// Revert the patches whose files are gone.
    pub prune: bool,
    /// Fail if `test()` is above 0 after `up()`.
    pub verify: bool,
    /// Run an interrupted step again.
    pub retry: bool,
    /// Run a squash on a database that has no records, although it has data.
    pub run_squash: bool,
    /// Stop after this `group` or `group/patch`.
    pub to: Option<String>,
    /// Stop after this many pending patches.
    pub steps: Option<usize>,
    /// Leave the `afterDeploy` patches, index drops and stricter validators for the sync after the deploy.
    pub before_deploy: bool,
    /// Run the background patches to their end, and leave nothing queued.
    pub finish: bool,
    /// Return without waiting for the builds of search indexes.
    pub no_wait_search: bool,
    /// Only report the plan.
    pub dry_run: bool,
}

/// The part of a project that a sync works on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SyncScope {
    Everything,
    Init,
    Patches,
    /// Only the patches, using the code that the database holds instead of the files.
    Remote,
    Indexes,
    Schemas,
}

impl SyncScope {
    pub(super) fn covers(self, kind: Kind) -> bool {
        match self {
            Self::Everything => true,
            Self::Init => kind == Kind::Init,
            Self::Patches | Self::Remote => kind.is_versioned(),
            Self::Indexes | Self::Schemas => false,
        }
    }
}
