//! Collects the steps on scripts, one script at a time.

use super::{Entry, Plan, ScriptStep, Step, Task, Trouble, When};
use crate::{
    error::{Error, Result},
    project::Kind,
    status::Status,
};

/// How one script is treated.
#[derive(Clone, Copy, Default)]
pub struct Policy {
    pub degraded: bool,
    /// Why `up()` runs whatever `test()` says.
    pub forced_by: Option<&'static str>,
    pub retry: bool,
    /// migrate-mongo's `useFileHash`.
    pub rerun_drivers: bool,
    /// The code came from the records, so there is nothing to store in them.
    pub keep_records: bool,
}

#[derive(Default)]
pub struct Draft {
    pub steps: Vec<ScriptStep>,
    pub warnings: Vec<String>,
}

impl Draft {
    pub fn push(&mut self, entry: &Entry, task: Task, reason: impl Into<String>) {
        self.steps.push(ScriptStep { id: entry.id.clone(), task, reason: reason.into() });
    }

    /// Moves the record of a renamed file, before anything else is done to it.
    pub fn follow_rename(&mut self, entry: &Entry) {
        if let (Some(from), Some(script)) = (entry.renamed_from(), entry.local.clone()) {
            self.push(entry, Task::Move { script, from: from.clone() }, format!("same code as {from}"));
        }
    }

    pub fn revert(&mut self, entry: &Entry, then_up: bool, reason: &str) -> Result<()> {
        self.push(entry, Task::Revert { script: entry.script_for_down()?.clone(), then_up }, reason);
        Ok(())
    }

    pub fn bring_up_to_date(&mut self, entry: &Entry, policy: Policy) -> Result<()> {
        let is_idempotent = entry.local.as_ref().is_some_and(|script| script.idempotent);
        let may_retry = policy.retry || (is_idempotent && !entry.is_half_reverted());
        if entry.needs_repair() && (!may_retry || entry.trouble() == Some(Trouble::Running)) {
            return Err(entry.repair_error());
        }
        let then_up = entry.unfinished.as_ref().is_some_and(|unfinished| unfinished.attempt.then_up);
        let Some(script) = entry.local.clone() else {
            return if entry.is_half_reverted() {
                self.revert(entry, then_up, "retry")
            } else {
                Err(entry.repair_error())
            };
        };
        let is_patch = entry.id.kind() == Kind::Patch;
        let apply = |when| Task::Apply(script.clone(), when);
        let when_new = if is_patch && policy.forced_by.is_none() { When::Needed } else { When::Always };
        self.follow_rename(entry);
        match entry.status() {
            _ if entry.is_half_reverted() => {
                self.revert(entry, then_up, "retry")?;
                self.push(entry, apply(if then_up { When::Always } else { when_new }), "retry");
            }
            // The first half of `up` may have satisfied `test`.
            Status::Failed => self.push(entry, apply(When::Always), "failed last time"),
            Status::Interrupted | Status::Running => {
                self.push(entry, apply(When::Always), "interrupted last time")
            }
            Status::New if entry.trouble() == Some(Trouble::OwesUp) => {
                self.push(entry, apply(When::Always), "changed")
            }
            Status::New => self.push(entry, apply(when_new), "new"),
            Status::Changed => {
                let held = entry.held_because(policy.rerun_drivers);
                match (held, policy.forced_by) {
                    // Forcing never reverts what `sync` would hold, and `--all` does not even run it.
                    (Some(_), Some(flag @ "--force")) => self.push(entry, apply(When::Always), flag),
                    (Some(why), _) => {
                        self.warnings.push(format!("{} is Changed and was left alone: {why}", entry.id))
                    }
                    (None, _) => {
                        if is_patch {
                            self.revert(entry, true, "changed: the stored down() runs first")?;
                        }
                        self.push(entry, apply(When::Always), "changed");
                    }
                }
            }
            status => {
                if status == Status::Updated {
                    self.push(entry, Task::Refresh(script.clone()), "only test or down differs");
                } else if status == Status::Ok
                    && !policy.keep_records
                    && entry.record().is_some_and(|record| record.is_legacy())
                {
                    self.push(entry, Task::Refresh(script.clone()), "upgraded from the npm tool's format");
                }
                if let Some(flag) = policy.forced_by {
                    self.push(entry, apply(When::Always), flag);
                } else if policy.degraded && is_patch {
                    self.push(entry, apply(When::Degraded), "degraded");
                }
            }
        }
        Ok(())
    }

    /// Refuses files that are not written yet.
    pub fn finish(self) -> Result<Plan> {
        let unwritten = self.steps.iter().filter(|step| match &step.task {
            Task::Apply(script, _) | Task::Record(script) | Task::Refresh(script) => script.draft,
            _ => false,
        });
        let errors = unwritten.map(|step| {
            Error::input(format!("{} is not written yet", step.id))
                .with_hint("replace what `miri create` put there, or delete the file")
        });
        Error::gather(errors.collect())?;
        let steps = self.steps.into_iter().map(Step::Script).collect();
        Ok(Plan { steps, warnings: self.warnings, count_first: None })
    }
}
