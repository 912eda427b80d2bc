//! What is stored of the queue of background patches. The queue itself is their open journal entries.

use serde::{Deserialize, Serialize};

/// The `format` of an open journal entry of a queued patch. A release without a queue would take that entry for an
/// interrupted step, and might run it again. With this number it refuses to write instead.
pub const QUEUED_FORMAT: i64 = 2;

/// What a journal entry notes about a patch in the queue.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct QueuePlace {
    /// The `order` that the patch's record is going to have, so that deploys in between come after it.
    pub order: i64,
    /// The run that queued the patch.
    pub queued_by: String,
    /// This attempt calls `up()`. Otherwise it only puts the patch into the queue.
    pub runs_script: bool,
    /// This attempt or an earlier one has called `up()`.
    pub has_begun: bool,
}

/// What `miri background pause` and `resume` have set.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct BackgroundPace {
    /// No background patch may write.
    pub is_paused: bool,
    /// The most documents a second, in the place of each patch's own limit.
    pub max_rate: Option<u64>,
}

/// How a background patch that is running gets on.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub struct BackgroundProgress {
    /// The write that is under way, such as "updateMany on users".
    pub label: String,
    /// How many documents that write has passed.
    pub done: u64,
    /// How many it has to pass, as last estimated.
    pub total: u64,
    /// The documents a second, of late.
    pub rate: Option<u64>,
    /// The time until that write ends, at this rate.
    pub seconds_left: Option<u64>,
    /// What the patch is waiting for, if it is.
    pub waits_for: Option<String>,
}
