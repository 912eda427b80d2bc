//! Why a step is in the plan.

use std::fmt;

use crate::model::stored::MARKED_APPLIED;

/// The journal stores the text of a reason, and later releases read some of it back, so the spellings are fixed.
#[derive(Debug, Clone, PartialEq)]
pub enum Reason {
    /// The script has never been applied.
    New,
    /// The patch is in the background queue, with this very code.
    Queued,
    /// A person says that an unfinished script is applied, so its record counts as that of a script which ran.
    MarkedApplied,
    /// An edited backfill goes on from the checkpoints of its last attempt.
    Resumed,
    /// A backfill discards the checkpoints of its last attempt, and starts afresh.
    Restarted,
    /// A description for people, which has no effect on what the step does.
    Described(String),
}

impl From<&str> for Reason {
    fn from(words: &str) -> Self {
        Self::Described(words.into())
    }
}

impl From<String> for Reason {
    fn from(words: String) -> Self {
        Self::Described(words)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::New => "new",
            Self::Queued => "queued",
            Self::MarkedApplied => MARKED_APPLIED,
            Self::Resumed => "repair --resume",
            Self::Restarted => "repair --restart",
            Self::Described(words) => words,
        })
    }
}
