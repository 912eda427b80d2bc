//! The options, the input and the steps of an undo.

use std::collections::BTreeSet;

use super::timeline;
use crate::{
    event::{Action, Step, Subject},
    model::{
        ScriptId,
        stored::{Attempt, UndoRecord},
    },
};

/// The flags of `miri undo`. Start from `UndoOptions::default()` and set fields.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct UndoOptions {
    /// Take back only this many scripts of the newest run, newest first.
    pub steps: Option<usize>,
    /// Also restore what cannot be verified. After an undo that left something out, try that again.
    pub force: bool,
    /// Only report the plan.
    pub dry_run: bool,
    /// List every conflict, instead of a few for each step.
    pub lists_all_conflicts: bool,
}

/// `miri undo`, with the patch that it names as `group/name`, if it names one.
#[derive(Clone)]
pub struct UndoCommand {
    pub options: UndoOptions,
    pub patch: Option<String>,
}

/// What the planner of an undo needs beyond the records.
#[derive(Default)]
pub struct UndoInput {
    pub options: UndoOptions,
    /// Every step that has before-images, oldest first.
    pub records: Vec<UndoRecord>,
    pub journal: Vec<Attempt>,
    /// The steps to take back, newest first. Their images are known to be complete.
    pub chosen: Vec<UndoRecord>,
    /// With `miri undo <patch>`: the patches that never ran, and go with it.
    pub taken_along: Option<Vec<ScriptId>>,
    /// With a plain `miri undo`: the patches that the run has only queued.
    pub unqueued: Vec<ScriptId>,
    /// The names of the collections that exist now, if a chosen step has dropped one.
    pub collections: BTreeSet<String>,
}

/// One step of `miri undo`.
pub enum UndoStep {
    /// Deletes the record of a script that never ran, and was recorded only because of the data that is being
    /// undone.
    Forget(ScriptId),
    /// Takes a background patch that has not begun out of the queue.
    Unqueue(ScriptId),
    /// Takes away the validators and indexes of this step ahead of its turn, since they may reject the old values.
    Loosen(Box<UndoRecord>),
    Restore(Box<UndoRecord>),
}

/// The work that an undo will not take back, in words. Any entry makes the command exit 3.
#[derive(Clone, Default)]
pub struct LeftBehind {
    /// Writes of which no image could be kept.
    pub not_kept: Vec<String>,
    /// The steps that belong with the undone ones, but stay in effect. Each entry says how to go on.
    pub not_undone: Vec<String>,
}

impl UndoStep {
    /// The step as people see it. Loosening is part of the restore that follows, and has no line of its own.
    pub fn outline(&self) -> Option<Step> {
        match self {
            Self::Forget(id) => {
                let reason = "it was only recorded, on the data that is undone";
                Some(Step::new(Subject::Script, &id.group, &id.name, Action::Forget, reason))
            }
            Self::Unqueue(id) => {
                Some(Step::new(Subject::Script, &id.group, &id.name, Action::Forget, "it was only queued"))
            }
            Self::Loosen(_) => None,
            Self::Restore(step) => Some(timeline::outline(step)),
        }
    }
}
