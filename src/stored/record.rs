//! What is stored of an applied script.

use mongodb::bson::{Bson, DateTime, Document, oid::ObjectId};

use super::values::integer;
use crate::project::ScriptId;

pub const FORMAT: i64 = 1;

/// A record without its code, which is fetched only where hashes differ.
#[derive(Debug, Clone)]
pub struct Record {
    pub key: Bson,
    /// Older documents for the same script, which the npm tool may have left.
    pub twins: Vec<Bson>,
    pub id: ScriptId,
    /// `None` for a record of the npm tool.
    pub format: Option<i64>,
    pub hash: Option<String>,
    /// The order of application. The npm tool's records have 0, and their `_id`s break the tie.
    pub order: i64,
    pub run: Option<String>,
    pub applied_at: Option<DateTime>,
    /// The journal entry that this record concludes.
    pub attempt: Option<ObjectId>,
    pub description: Option<String>,
}

impl Record {
    pub fn new(id: &ScriptId, order: i64, run: &str) -> Self {
        Self {
            key: ObjectId::new().into(),
            twins: vec![],
            id: id.clone(),
            format: Some(FORMAT),
            hash: None,
            order,
            run: Some(run.into()),
            applied_at: Some(DateTime::now()),
            attempt: None,
            description: None,
        }
    }

    pub fn from_document(document: &Document) -> Option<Self> {
        let text = |field| document.get_str(field).ok().map(String::from);
        let key = document.get("_id")?.clone();
        Some(Self {
            id: ScriptId::new(document.get_str("group").ok()?, document.get_str("name").ok()?),
            // A format that is no number is none that this release knows.
            format: document.get("format").map(|_| integer(document, "format").unwrap_or(i64::MAX)),
            hash: text("sourceHash"),
            order: integer(document, "order").unwrap_or_default(),
            run: text("run"),
            applied_at: document
                .get_datetime("appliedAt")
                .ok()
                .copied()
                .or(key.as_object_id().map(|key| key.timestamp())),
            attempt: document.get_object_id("attempt").ok(),
            description: text("description"),
            twins: vec![],
            key,
        })
    }

    pub fn is_legacy(&self) -> bool {
        self.format.is_none()
    }

    pub fn is_from_the_future(&self) -> bool {
        self.format.is_some_and(|format| format > FORMAT)
    }

    /// Sorts records in the order in which they were applied.
    pub fn sequence(&self) -> impl Ord + use<> {
        (self.order, self.applied_at, self.key.as_object_id(), self.id.clone())
    }
}
