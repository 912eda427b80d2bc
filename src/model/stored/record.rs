//! What is stored of an applied script.

use std::collections::BTreeMap;

use mongodb::bson::{self, Bson, DateTime, Document, oid::ObjectId};
use serde::{Deserialize, Serialize};

use crate::model::{ScriptId, footprint::Footprint, values::integer};

pub const FORMAT: i64 = 1;

/// The version of the rules that decide whether an edit changes `up()`. Raise it whenever the footprint interpreter
/// learns of another write, since more of a file's top level then counts. An edit that older rules may have missed is
/// held, and so an upgrade never reverts a patch.
pub const COMPARISON_RULES: i64 = 3;

/// A record without its code, which is fetched only where hashes differ.
#[derive(Debug, Clone)]
pub struct Record {
    pub key: Bson,
    /// The `_id`s of older documents for the same script, which the npm tool may have left.
    pub twins: Vec<Bson>,
    pub id: ScriptId,
    /// The version of the stored format, or `None` for a record of the npm tool.
    pub format: Option<i64>,
    pub hash: Option<String>,
    /// The order of application. The npm tool's records have 0, and their `_id`s break the tie.
    pub order: i64,
    pub run: Option<String>,
    pub applied_at: Option<DateTime>,
    /// The journal entry that this record concludes.
    pub attempt: Option<ObjectId>,
    pub description: Option<String>,
    /// How the script was applied. This is `None` in a record of miri's first release, until `retrace` fills
    /// it in from the journal.
    pub past: Option<Past>,
    /// The `COMPARISON_RULES` of the release that stored its code.
    pub comparison_rules: i64,
    /// The stored verdict of a trial. It lasts until the record is next written.
    pub superseded: Option<Superseded>,
}

/// A trial's verdict that a later patch supersedes this one. It holds while both have the code that was tried.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Superseded {
    /// This patch's `sourceHash`.
    pub code: String,
    /// The later patch, as `group/name`, and its `sourceHash`.
    pub by: String,
    pub by_code: String,
}

/// How a script came to be applied, and what that did.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Past {
    pub origin: Origin,
    /// The record's `order` before an edit reverted the patch and applied it again.
    pub first_order: Option<i64>,
    /// The result of `test()` before the first `up()`.
    pub migrated: Option<i64>,
    pub changed_data: Option<bool>,
    /// What the worker saw `up()` do beyond the footprint of its code.
    pub seen: Footprint,
    /// By the `_id`s of earlier records: whether their `test()` rose while this `up()` ran. Only an older miri, which
    /// may deploy to the same database, writes and reads it.
    pub brought_back: BTreeMap<String, bool>,
}

impl Past {
    /// Adds what a run of `up()` did. A baselined patch keeps that origin, since a repair meets only a few of
    /// its documents.
    pub fn add_run(&mut self, run: Self) {
        if self.origin == Origin::NotNeeded {
            self.origin = Origin::Ran;
        }
        self.migrated = self.migrated.or(run.migrated);
        self.changed_data = self.changed_data.max(run.changed_data);
        self.seen.add(&run.seen);
    }
}

/// How a script got its record.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Origin {
    #[default]
    Ran,
    /// `test()` was 0, so `up()` did not run.
    NotNeeded,
    /// Recorded by `baseline` or `--no-exec`.
    Baseline,
    #[serde(other)]
    Unknown,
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
            past: Some(Past::default()),
            comparison_rules: COMPARISON_RULES,
            superseded: None,
        }
    }

    pub fn from_document(document: &Document) -> Option<Self> {
        let text = |field| document.get_str(field).ok().map(String::from);
        let key = document.get("_id")?.clone();
        Some(Self {
            id: ScriptId::new(document.get_str("group").ok()?, document.get_str("name").ok()?),
            // A format that is not a number counts as newer than any that this release knows.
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
            past: document.get("past").and_then(|past| bson::from_bson(past.clone()).ok()),
            // The first two releases stored no version, and only the second stored `past`.
            comparison_rules: integer(document, "comparisonRules")
                .unwrap_or(if document.contains_key("past") { 2 } else { 1 }),
            superseded: document.get("superseded").and_then(|verdict| bson::from_bson(verdict.clone()).ok()),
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

    pub fn origin(&self) -> Origin {
        self.past.as_ref().map_or(Origin::Unknown, |past| past.origin)
    }

    pub fn first_order(&self) -> i64 {
        self.past.as_ref().and_then(|past| past.first_order).unwrap_or(self.order)
    }

    /// Sorts records in the order in which they were first applied, whatever was edited since.
    pub fn first_sequence(&self) -> impl Ord + use<> {
        (self.first_order(), self.sequence())
    }

    /// Sorts records in the order in which they were applied.
    pub fn sequence(&self) -> impl Ord + use<> {
        (self.order, self.applied_at, self.key.as_object_id(), self.id.clone())
    }
}
