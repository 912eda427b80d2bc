//! What a command asks of the steps on one script.

use super::{Extent, Guard};

/// The flag that makes `up()` run whatever `test()` says.
#[derive(Clone, Copy, PartialEq)]
pub enum Forced {
    /// `--all` runs every patch that is safe to run again.
    All,
    /// `--force` runs the named script, safe or not.
    ByName,
}

impl Forced {
    pub fn flag(self) -> &'static str {
        match self {
            Self::All => "--all",
            Self::ByName => "--force",
        }
    }
}

/// The choices of a command that decide which steps one script gets.
#[derive(Clone, Copy, Default)]
pub struct Policy {
    pub degraded: bool,
    /// The flag that makes `up()` run whatever `test()` says, if one was given.
    pub forced_by: Option<Forced>,
    pub retry: bool,
    /// A squash runs although the database has data.
    pub runs_squash: bool,
    /// The command names this very patch, which overrides what `sync` refuses.
    pub is_named: bool,
    /// The checkout is older than the database, so its edits are not carried out.
    pub holds_edits: bool,
    /// The code came from the records, so there is nothing to store in them.
    pub keep_records: bool,
}

impl Policy {
    pub fn guard(self) -> Option<Guard> {
        match self.forced_by {
            Some(Forced::ByName) => None,
            _ => Some(if self.is_named { Guard::Refuse } else { Guard::Skip }),
        }
    }

    pub fn extent(self) -> Extent {
        if self.forced_by.is_some() { Extent::All } else { Extent::Counted }
    }

    /// The guard for a step that must not stay pending: the patch is recorded instead of being skipped.
    pub fn settling_guard(self) -> Option<Guard> {
        self.guard().map(|guard| if guard == Guard::Skip { Guard::Record } else { guard })
    }
}

/// How directly the user has asked for a `down()`. The more direct the request, the fewer hazards refuse it.
#[derive(Clone, Copy, PartialEq)]
pub enum Asked {
    /// The revert follows from an edited file, or from `--prune`.
    Implicitly,
    ByRollback,
    ByName,
}
