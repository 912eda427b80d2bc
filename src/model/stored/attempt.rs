//! An entry of the journal. It is written before its script runs, and stays `open` until the script's
//! state is certain.

use mongodb::bson::{self, Bson, DateTime, Document, oid::ObjectId};
use serde::{Deserialize, Serialize};

use super::FORMAT;
use crate::model::ScriptId;

pub const NOT_NEEDED: &str = "test() is 0, so up() was not needed";
pub const MARKED_APPLIED: &str = "repair --mark-applied";
/// Before the old name, in the reason for a move.
pub const MOVED_FROM: &str = "same code as ";

/// Who is running miri, as the lock and the journal note it.
#[derive(Clone)]
pub struct Actor {
    /// Unique to one command.
    pub run: String,
    pub user: String,
    pub host: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// `up()`, or a plain script.
    Up,
    Down,
    /// The rest change a record and run nothing.
    Record,
    Refresh,
    Move,
    Forget,
    Import,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// Under way, or its run died.
    Started,
    Ok,
    Failed,
    Interrupted,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Attempt {
    #[serde(rename = "_id")]
    pub key: ObjectId,
    pub format: i64,
    pub group: String,
    pub name: String,
    pub direction: Direction,
    pub outcome: Outcome,
    pub open: bool,
    pub run: String,
    pub user: String,
    pub host: String,
    pub commit: Option<String>,
    pub started_at: DateTime,
    pub reason: String,
    pub description: Option<String>,
    pub duration_ms: Option<i64>,
    pub before: Option<i64>,
    pub after: Option<i64>,
    pub error: Option<String>,
    pub output: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// A `down` that ends by deleting a record: the record's absence then proves that it ran through.
    #[serde(default)]
    pub had_record: bool,
    /// A `down` of a Changed patch, whose new `up` is owed whatever `test()` says.
    #[serde(default)]
    pub then_up: bool,
    /// For such a `down`, and each try of that `up`: the place that the patch keeps in the order.
    pub first_order: Option<i64>,
    /// Whether a failed `up`, or an unsettled one before it, may have changed or deleted documents that existed.
    pub changed_documents: Option<bool>,
    /// Names the backfill checkpoints. Retries of the same code share it.
    pub resume: Option<String>,
    /// It runs in one transaction, which changes the record too.
    pub transaction: Option<Transaction>,
    /// The step that this one, a `down` of `miri undo`, takes back.
    pub undoes: Option<ObjectId>,
    /// The code that was attempted, kept while the entry is open.
    pub source: Option<Bson>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Transaction {
    /// It took the place of an unsettled attempt, whose work stands if this one does not commit.
    pub follows_trouble: bool,
    /// The record that it stores, and the `_id`s of those that it deletes, while it is under way.
    pub stores: Option<Document>,
    pub deletes: Vec<Bson>,
}

impl Attempt {
    pub fn new(id: &ScriptId, direction: Direction, reason: &str, actor: &Actor) -> Self {
        Self {
            key: ObjectId::new(),
            format: FORMAT,
            group: id.group.clone(),
            name: id.name.clone(),
            direction,
            outcome: Outcome::Ok,
            open: false,
            run: actor.run.clone(),
            user: actor.user.clone(),
            host: actor.host.clone(),
            commit: None,
            started_at: DateTime::now(),
            reason: reason.into(),
            description: None,
            duration_ms: None,
            before: None,
            after: None,
            error: None,
            output: None,
            warnings: vec![],
            had_record: false,
            then_up: false,
            first_order: None,
            changed_documents: None,
            resume: None,
            transaction: None,
            undoes: None,
            source: None,
        }
    }

    pub fn id(&self) -> ScriptId {
        ScriptId::new(&self.group, &self.name)
    }

    pub fn to_document(&self) -> Document {
        let fields = bson::to_document(self).unwrap_or_default().into_iter();
        fields.filter(|(_, value)| *value != Bson::Null).collect()
    }
}
