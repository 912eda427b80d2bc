//! Pure: scripts, records and options in; statuses and steps out. `status`, `--dry-run` and every
//! command that writes share it, so a preview cannot disagree with a run.

mod entry;
pub mod repair;
pub mod rollback;
pub mod select;
pub mod single;
pub mod sync;
#[cfg(test)]
mod tests;

pub use self::entry::{Applied, Entry, Status, Trouble, Unfinished, conclusion};
use crate::{
    error::{Error, Result},
    event::{self, Action, Subject},
    project::{Kind, ScriptId},
    script::Script,
};

#[derive(Default)]
pub struct Plan {
    pub steps: Vec<Step>,
    pub warnings: Vec<String>,
    /// `--to` or `--steps` left patches pending.
    pub is_partial: bool,
    /// `--steps`, where it also counts degraded patches, which only their tests can tell.
    pub unsettled_limit: Option<usize>,
}

#[derive(Clone)]
pub struct Step {
    pub id: ScriptId,
    pub task: Task,
    pub reason: String,
}

#[derive(Clone)]
pub enum Task {
    Apply(Script, When),
    /// `then_up` marks the first half of a Changed patch.
    Revert {
        script: Script,
        then_up: bool,
    },
    Record(Script),
    Refresh(Script),
    Move {
        script: Script,
        from: ScriptId,
    },
    Forget,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum When {
    Always,
    /// If `test()` is above 0; otherwise the patch is only recorded.
    Needed,
    /// If `test()` is above 0; otherwise nothing happens.
    Degraded,
}

impl Step {
    /// Whether it is known to do something, as opposed to checking first.
    pub fn is_certain(&self) -> bool {
        !matches!(self.task, Task::Apply(_, When::Degraded))
    }

    /// The patch, if the step will apply it and begins with its `test()`.
    pub fn patch_to_apply(&self) -> Option<&Script> {
        match &self.task {
            Task::Apply(script, When::Always | When::Needed) if self.id.kind() == Kind::Patch => Some(script),
            _ => None,
        }
    }

    pub fn runs_a_script(&self) -> bool {
        matches!(self.task, Task::Apply(..) | Task::Revert { .. })
    }

    pub fn outline(&self) -> event::Step {
        let action = match self.task {
            Task::Apply(..) => Action::Apply,
            Task::Revert { .. } => Action::Revert,
            Task::Record(_) => Action::Record,
            Task::Refresh(_) => Action::Refresh,
            Task::Move { .. } => Action::Move,
            Task::Forget => Action::Forget,
        };
        event::Step::new(Subject::Script, &self.id.group, &self.id.name, action, &self.reason)
    }
}

impl Plan {
    fn push(&mut self, entry: &Entry, task: Task, reason: impl Into<String>) {
        self.steps.push(Step { id: entry.id.clone(), task, reason: reason.into() });
    }

    /// Moves the record of a renamed file, before anything else is done to it.
    fn follow_rename(&mut self, entry: &Entry) {
        if let (Some(from), Some(script)) = (entry.renamed_from(), entry.local.clone()) {
            self.push(entry, Task::Move { script, from: from.clone() }, format!("same code as {from}"));
        }
    }

    fn revert(&mut self, entry: &Entry, then_up: bool, reason: &str) -> Result<()> {
        self.push(entry, Task::Revert { script: entry.script_for_down()?.clone(), then_up }, reason);
        Ok(())
    }

    fn refuse_drafts(self) -> Result<Self> {
        let drafts = self.steps.iter().filter(|step| match &step.task {
            Task::Apply(script, _) | Task::Record(script) | Task::Refresh(script) => script.draft,
            _ => false,
        });
        let errors = drafts.map(|step| {
            Error::input(format!("{} is not written yet", step.id))
                .with_hint("replace what `miri create` put there, or delete the file")
        });
        Error::gather(errors.collect()).map(|()| self)
    }
}
