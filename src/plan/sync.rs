//! What `sync` and `baseline` do.

use std::{cmp::Reverse, collections::HashSet};

use super::{Entry, Plan, Status, Step, Task, Trouble, When, select};
use crate::{
    error::Result,
    project::{Kind, ScriptId},
    text::count,
};

/// The flags of `miri sync`. Start from `SyncOptions::default()` and set fields.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct SyncOptions {
    /// Also run `up()` of applied patches whose `test()` is above 0.
    pub degraded: bool,
    /// Run `up()` of every patch, whatever `test()` says.
    pub all: bool,
    /// Revert the patches whose files are gone.
    pub prune: bool,
    /// Fail if `test()` is above 0 after `up()`.
    pub verify: bool,
    /// Run an interrupted step again.
    pub retry: bool,
    /// Stop after this `group` or `group/patch`.
    pub to: Option<String>,
    /// Stop after this many pending patches.
    pub steps: Option<usize>,
    /// Only report the plan.
    pub dry_run: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Everything,
    Init,
    Patches,
    /// Patches, by the code that the database holds.
    Remote,
}

impl Scope {
    fn covers(self, kind: Kind) -> bool {
        match self {
            Self::Everything => true,
            Self::Init => kind == Kind::Init,
            Self::Patches | Self::Remote => kind.is_versioned(),
        }
    }
}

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

pub fn plan(entries: &[Entry], options: &SyncOptions, scope: Scope, rerun_drivers: bool) -> Result<Plan> {
    let last = last_of(entries, options.to.as_deref())?;
    let mut plan = Plan { unsettled_limit: options.steps.filter(|_| options.degraded), ..Plan::default() };
    let mut pending_left = options.steps.unwrap_or(usize::MAX);
    let mut removed = vec![];
    for entry in entries {
        let kind = entry.id.kind();
        if entry.status() == Status::Removed && scope.covers(kind) {
            removed.push(entry);
            continue;
        }
        let past_target = last.is_some_and(|last| entry.id > *last) || pending_left == 0;
        let is_beyond =
            if kind == Kind::Repeatable { plan.is_partial } else { kind.is_versioned() && past_target };
        if !scope.covers(kind) || is_beyond {
            refuse_unrepaired([entry])?;
            plan.is_partial |=
                is_beyond && matches!(entry.status(), Status::New | Status::Changed | Status::Failed);
            continue;
        }

        let policy = Policy {
            degraded: options.degraded,
            forced_by: (options.all && kind == Kind::Patch).then_some("--all"),
            retry: options.retry,
            rerun_drivers,
            keep_records: scope == Scope::Remote,
        };
        let planned = plan.steps.len();
        plan.bring_up_to_date(entry, policy)?;
        let applies = plan.steps[planned..].iter().any(|step| step.runs_a_script() && step.is_certain());
        pending_left -= usize::from(applies && kind.is_versioned());
    }
    plan.handle_removed(removed, options.prune)?;
    plan.refuse_drafts()
}

fn last_of<'a>(entries: &'a [Entry], to: Option<&str>) -> Result<Option<&'a ScriptId>> {
    let named = to.map(|to| select::target(entries, to)).transpose()?;
    Ok(named.and_then(|named| named.last().map(|entry| &entry.id)))
}

pub fn refuse_unrepaired<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Result<()> {
    entries.into_iter().find(|entry| entry.needs_repair()).map_or(Ok(()), |entry| Err(entry.repair_error()))
}

/// Records, without running it, each script that has no record.
pub fn baseline(entries: &[Entry], to: Option<&str>) -> Result<Plan> {
    refuse_unrepaired(entries)?;
    let last = last_of(entries, to)?;
    let mut plan = Plan::default();
    for entry in entries.iter().filter(|entry| last.is_none_or(|last| entry.id <= *last)) {
        plan.follow_rename(entry);
        if let (Some(script), None) = (&entry.local, &entry.applied) {
            plan.push(entry, Task::Record(script.clone()), "baseline");
        }
    }
    plan.refuse_drafts()
}

impl Plan {
    pub(super) fn bring_up_to_date(&mut self, entry: &Entry, policy: Policy) -> Result<()> {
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

    /// Keeps the steps through the `limit`th patch that is pending or among the `degraded`.
    pub fn cut_after(&mut self, limit: usize, degraded: &HashSet<ScriptId>) {
        self.steps.retain(|step| step.is_certain() || degraded.contains(&step.id));
        let applies = |step: &Step| step.id.kind().is_versioned() && matches!(step.task, Task::Apply(..));
        let mut positions = (0..self.steps.len()).filter(|position| applies(&self.steps[*position]));
        let Some(last) = limit.checked_sub(1).and_then(|before| positions.nth(before)) else { return };
        let rest = self.steps.split_off(last + 1);
        self.is_partial |= rest.iter().any(applies);
        if !self.is_partial {
            self.steps.extend(rest);
        }
    }

    /// Pruning comes after the init scripts and before the patches, which may build on its absence.
    fn handle_removed(&mut self, mut removed: Vec<&Entry>, prune: bool) -> Result<()> {
        let patches = self.steps.split_off(self.steps.partition_point(|step| step.id.kind() == Kind::Init));
        removed.sort_by_cached_key(|entry| Reverse(entry.record().map(|record| record.sequence())));
        let mut left = vec![];
        for entry in removed {
            match entry.id.kind() {
                Kind::Init => self
                    .warnings
                    .push(format!("{} is recorded and has no file; `miri init remove` forgets it", entry.id)),
                Kind::Repeatable if prune => self.push(entry, Task::Forget, "removed"),
                _ if prune => self.revert(entry, false, "removed")?,
                _ => left.push(entry.id.to_string()),
            }
        }
        if !left.is_empty() {
            let (all, more) = (count(left.len(), "script"), if left.len() > 3 { ", …" } else { "" });
            left.truncate(3);
            self.warnings.push(format!(
                "Removed, and left applied ({all}): {}{more}; `--prune` reverts",
                left.join(", ")
            ));
        }
        self.steps.extend(patches);
        Ok(())
    }
}
