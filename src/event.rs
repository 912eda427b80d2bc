//! The events and the report through which a run informs its caller.

use std::fmt;

use serde::Serialize;

/// Something that happened during a call.
#[derive(Debug, Clone, Serialize)]
#[serde(tag = "type", content = "value", rename_all = "camelCase")]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub enum Event {
    /// The database is about to be contacted.
    Connecting(Target),
    /// Something needs attention, and the run goes on.
    Warning(String),
    /// Something worth knowing, such as who holds the lock.
    Note(String),
    /// The run has this many steps to consider.
    Planned(usize),
    /// Work on the named step began.
    Started(String),
    /// How far an index build, a backfill or a long write has come.
    Progress(Progress),
    /// Text that a script printed.
    Output(String),
    /// The step that started last needed no work.
    Passed,
    /// A step is done and recorded.
    Finished(Step),
}

/// The database that a call works on.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub struct Target {
    /// The URI, with its passwords masked.
    pub uri: String,
    /// The database name.
    pub database: String,
    /// The chosen environment of `.mirirc`.
    pub environment: Option<String>,
    /// The SSH bastion that the connection goes through, if any.
    pub ssh: Option<String>,
}

/// The state of one long task.
#[derive(Debug, Clone, Serialize, serde::Deserialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub struct Progress {
    /// What is being worked through.
    pub label: String,
    /// Units done so far.
    pub done: u64,
    /// Units in all, as last estimated. It is 0 where the server does not tell, and `done` then counts seconds.
    pub total: u64,
}

/// What a step works on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub enum Subject {
    /// A patch, or an init, repeatable, hook or driver-style script.
    Script,
    /// An index.
    Index,
    /// A collection's options, or a view.
    Schema,
    /// A search or vector index.
    SearchIndex,
}

/// What a step does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub enum Action {
    /// Runs `up()` or a plain script.
    Apply,
    /// Runs `down()` and deletes the record.
    Revert,
    /// Writes a record without running `up()`.
    Record,
    /// Stores the current code in an existing record.
    Refresh,
    /// Gives a record its file's new name.
    Move,
    /// Deletes a record without running `down()`.
    Forget,
    /// Creates an index, a collection or a view.
    Create,
    /// Changes an index, a collection or a view in place.
    Modify,
    /// Builds an index in the place of another.
    Replace,
    /// Hides an undeclared index.
    Hide,
    /// Drops an undeclared index.
    Drop,
    /// Takes a step back from its before-images.
    Undo,
    /// Leaves a background patch to `miri background run`.
    Queue,
}

impl Action {
    /// The action's verb for a plan, and its past tense for a report.
    pub(crate) fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Apply => ("apply", "applied"),
            Self::Revert => ("revert", "reverted"),
            Self::Record => ("record", "recorded"),
            Self::Refresh => ("refresh", "refreshed"),
            Self::Move => ("move", "moved"),
            Self::Forget => ("forget", "forgot"),
            Self::Create => ("create", "created"),
            Self::Modify => ("modify", "modified"),
            Self::Replace => ("replace", "replaced"),
            Self::Hide => ("hide", "hid"),
            Self::Drop => ("drop", "dropped"),
            Self::Undo => ("undo", "undid"),
            Self::Queue => ("queue", "queued"),
        }
    }

    /// Whether the action is destructive, whatever its subject is.
    pub(crate) fn is_destructive(self) -> bool {
        matches!(self, Self::Revert | Self::Replace | Self::Drop | Self::Undo)
    }
}

/// What a change to the catalog would cost, as measured on the server.
#[derive(Debug, Clone, Default)]
pub(crate) struct Stake {
    pub deletes_documents: bool,
    pub text: Option<String>,
}

/// One step, planned or done.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub struct Step {
    /// What the step works on.
    pub subject: Subject,
    /// The script's group, or the collection.
    pub group: String,
    /// The script's file name, or the index name. Empty for a collection or view.
    pub name: String,
    /// What the step does.
    pub action: Action,
    /// Why the step is in the plan.
    pub reason: String,
    /// The result of `test()` before `up()`.
    pub before: Option<u64>,
    /// The result of `test()` after `up()`. If it is above 0, the patch is Degraded.
    pub after: Option<u64>,
    /// How long the step took, once it is done.
    pub duration_ms: Option<u64>,
    /// Whether a protected environment asks for consent before this step.
    pub destructive: bool,
    /// What a destructive step affects, such as the documents, the size of the index, or the fields.
    pub effect: Option<String>,
    /// In a plan, the step runs only if an earlier step gives it work.
    pub uncertain: bool,
    /// In a plan, the step is tried on copies of the documents first, and runs only if it harms none.
    pub tried_first: bool,
    /// It runs `up()` of an applied patch again, because its `test()` counts documents.
    pub repair: bool,
    /// The step makes the server delete documents, through a TTL or the limit of a capped collection.
    #[serde(skip)]
    pub(crate) deletes_documents: bool,
}

/// Identifies a step for consent. It stays the same between a preview and the run, while counts and reasons
/// may change.
pub(crate) type StepIdentity = (Action, Subject, String, String);

impl Step {
    pub(crate) fn new(subject: Subject, group: &str, name: &str, action: Action, reason: &str) -> Self {
        let (group, name, reason) = (group.into(), name.into(), reason.into());
        let (before, after, duration_ms, effect, uncertain) = Default::default();
        let destructive = action.is_destructive();
        Self {
            subject,
            group,
            name,
            action,
            reason,
            before,
            after,
            duration_ms,
            destructive,
            effect,
            uncertain,
            tried_first: false,
            repair: false,
            deletes_documents: false,
        }
    }

    pub(crate) fn at_stake(mut self, stake: &Stake) -> Self {
        (self.destructive, self.effect) = (self.destructive || stake.deletes_documents, stake.text.clone());
        self.deletes_documents = stake.deletes_documents;
        self
    }

    pub(crate) fn identity(&self) -> StepIdentity {
        (self.action, self.subject, self.group.clone(), self.name.clone())
    }

    /// Whether the step changes documents or definitions, and not only miri's records.
    pub(crate) fn touches_data(&self) -> bool {
        !matches!(self.action, Action::Record | Action::Refresh | Action::Move | Action::Forget)
    }

    pub(crate) fn took(mut self, since: std::time::Instant) -> Self {
        self.duration_ms = Some(since.elapsed().as_millis() as u64);
        self
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.subject {
            Subject::Script => write!(f, "{}/{}", self.group, self.name),
            Subject::Index => write!(f, "index {}.{}", self.group, self.name),
            Subject::SearchIndex => write!(f, "search index {}.{}", self.group, self.name),
            Subject::Schema => write!(f, "schema {}", self.group),
        }
    }
}

/// The outcome of a command that writes.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub struct Report {
    /// Whether `steps` is only a plan.
    pub dry_run: bool,
    /// The steps that were done, or in a dry run would be.
    pub steps: Vec<Step>,
    /// The planned steps that a failure left undone, the failed one first.
    pub not_done: Vec<Step>,
    /// The failed step, if it may have written.
    pub partly_done: Option<Step>,
    /// The steps that a sync with `before_deploy` has left for the sync after the deploy.
    pub waiting: Vec<Step>,
    /// The background patches that are left in the queue.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub queued: Vec<Step>,
}
