//! How far a backfill has come, as its checkpoint tells.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The progress of one backfill.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub struct Backfill {
    /// The collection's name, with its database if that is not the target.
    pub collection: String,
    /// `updateMany` or `deleteMany`, if this is such a write of a background patch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    pub read: u64,
    pub updated: u64,
    /// The number of documents to read, as last estimated.
    pub total: Option<u64>,
    pub finished: bool,
    /// Without transactions: the documents of the last batch, which may or may not be written.
    #[serde(skip_serializing)]
    #[cfg_attr(test, ts(skip))]
    pub pending: u64,
}

impl Backfill {
    pub fn may_have_written(&self) -> bool {
        self.updated + self.pending > 0
    }
}

impl fmt::Display for Backfill {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let work = self.method.as_ref().map_or("backfill of".into(), |method| format!("{method} on"));
        write!(f, "{work} {}: {}", self.collection, self.read)?;
        match self.total {
            _ if self.finished => f.write_str(" documents done, finished"),
            Some(total) => write!(f, " of {} documents done", total.max(self.read)),
            None => f.write_str(" documents done"),
        }
    }
}
