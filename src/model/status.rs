//! Where a script, an index or a schema stands.

use std::fmt;

use serde::Serialize;

/// Where a script stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub enum Status {
    /// Applied, and the same code.
    Ok,
    /// Not applied.
    New,
    /// Applied; only `test` or `down` differs.
    Updated,
    /// Applied; `up` differs.
    Changed,
    /// Applied and the same code, but `test()` is above 0.
    Degraded,
    /// Applied, and the file is gone.
    Removed,
    /// Applied under another name.
    Renamed,
    /// Its `up()` or `down()` threw.
    Failed,
    /// A run ended inside its `up()` or `down()`.
    Interrupted,
    /// Another run, or a background runner, is inside its `up()` or `down()`.
    Running,
    /// Its `test()` threw.
    Error,
    /// Applied, and never repaired again: a later patch has taken its fields, or it is retired.
    Superseded,
    /// Its `environments` do not name the chosen one, so it does not run here.
    Skipped,
    /// A background patch that waits for `miri background run`.
    Queued,
    /// A background patch that waits for `miri background resume`.
    Paused,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
