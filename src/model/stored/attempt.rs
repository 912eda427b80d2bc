//! An entry of the journal. It is written before its script runs, and stays `open` until the script's
//! state is certain.

use mongodb::bson::{self, Bson, DateTime, Document, oid::ObjectId};
use serde::{Deserialize, Serialize};

use super::{FORMAT, QUEUED_FORMAT, QueuePlace};
use crate::model::ScriptId;

pub const NOT_NEEDED: &str = "test() is 0, so up() was not needed";
pub const MARKED_APPLIED: &str = "repair --mark-applied";
/// The start of the reason for a `Direction::Move`. The script's old name follows it.
pub const MOVED_FROM: &str = "same code as ";

/// Who is running miri, as the lock and the journal note it.
#[derive(Clone)]
pub struct Actor {
    /// The id of the run, which is unique to one command.
    pub run: String,
    pub user: String,
    pub host: String,
}

/// What a journal entry did to its script.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// Runs `up()`, or a plain script.
    Up,
    Down,
    /// This variant and those after it change a record and run nothing.
    Record,
    Refresh,
    Move,
    Forget,
    Import,
}

/// How an attempt ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// The attempt is under way, or its run died.
    Started,
    Ok,
    Failed,
    Interrupted,
}

/// One entry of the journal, which is one attempt to run a script or to change its record.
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
    /// The script had a record when this `down` began, so a missing record proves that the `down` finished.
    #[serde(default)]
    pub had_record: bool,
    /// This is the `down` of a Changed patch, whose new `up` must follow whatever `test()` says.
    #[serde(default)]
    pub then_up: bool,
    /// The position that an edited patch keeps in the order of application. It is set on the `down` and on
    /// each attempt of the new `up`.
    pub first_order: Option<i64>,
    /// Whether a failed `up`, or an unsettled one before it, may have changed or deleted documents that existed.
    pub changed_documents: Option<bool>,
    /// The key of the backfill checkpoints. Retries of the same code share it.
    pub resume: Option<String>,
    /// This is set if the script runs in one transaction, which changes the record too.
    pub transaction: Option<Transaction>,
    /// For a `down` of `miri undo`, the key of the step that it takes back.
    pub undoes: Option<ObjectId>,
    /// This is set for the first `up` of a background patch, and for the step that queues it.
    pub queue: Option<QueuePlace>,
    /// The code that was attempted, kept while the entry is open.
    pub source: Option<Bson>,
}

/// What the journal notes about a script that runs in a transaction.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Transaction {
    /// The attempt took the place of an unsettled one, whose writes remain if this transaction does not
    /// commit.
    pub follows_trouble: bool,
    /// The record that the transaction stores, kept while it is under way. `deletes` has the `_id`s of the
    /// records that it deletes.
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
            queue: None,
            source: None,
        }
    }

    pub fn id(&self) -> ScriptId {
        ScriptId::new(&self.group, &self.name)
    }

    pub fn to_document(&self) -> Document {
        let mut fields = bson::to_document(self).unwrap_or_default();
        if self.queue.is_some() {
            fields.insert("format", if self.open { QUEUED_FORMAT } else { FORMAT });
        }
        fields.into_iter().filter(|(_, value)| *value != Bson::Null).collect()
    }

    pub fn is_from_the_future(&self) -> bool {
        self.format > if self.queue.is_some() { QUEUED_FORMAT } else { FORMAT }
    }

    /// Whether the attempt puts a patch into the queue, and runs nothing.
    pub fn only_queues(&self) -> bool {
        self.queue.as_ref().is_some_and(|place| !place.runs_script)
    }
}
