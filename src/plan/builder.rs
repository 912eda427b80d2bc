//! Collects the steps on scripts, one script at a time.

mod revert;

use super::{
    Guard, Plan, PlanInput, PlanStep, Precheck, Queueing, Reason, ScriptEntry, ScriptStep, StopCheck, Task,
    Trouble, When, after_deploy, background, environments,
    hazards::{
        documents_ahead, forgotten_record, late_merge, namesake, old_version, stranding, taken_input,
        unsafe_revert,
    },
    history::PatchHistory,
    policy::{Asked, Forced, Policy},
    squash,
};
use crate::{
    error::{Error, Result},
    model::{
        Kind, ScriptId, Status,
        stored::{MOVED_FROM, Origin},
    },
    script::{Difference, Mistyped, Script},
};

/// Collects the script steps and the warnings of a plan.
pub struct PlanBuilder<'a> {
    input: &'a PlanInput,
    /// The patch history as it will be after the steps that are planned so far.
    history: PatchHistory,
    pub steps: Vec<ScriptStep>,
    pub warnings: Vec<String>,
    /// The steps that `Policy::holds_edits` has left out, in words.
    pub held: Vec<String>,
}

impl<'a> PlanBuilder<'a> {
    pub fn new(input: &'a PlanInput) -> Self {
        Self { input, history: input.history.clone(), steps: vec![], warnings: vec![], held: vec![] }
    }

    pub fn push(&mut self, entry: &ScriptEntry, task: Task, reason: impl Into<Reason>) {
        self.push_step(entry, ScriptStep::new(&entry.id, task, reason));
    }

    fn push_guarded(
        &mut self,
        entry: &ScriptEntry,
        task: Task,
        reason: &str,
        guard: Option<Guard>,
        policy: Policy,
    ) {
        self.push_step(
            entry,
            ScriptStep { guard, extent: policy.extent(), ..ScriptStep::new(&entry.id, task, reason) },
        );
    }

    fn push_step(&mut self, entry: &ScriptEntry, step: ScriptStep) {
        self.history.follow(&step, None);
        let makes_record = matches!(step.task, Task::Apply(..) | Task::Record(_));
        self.steps.push(step);
        if makes_record {
            self.record_replaced(entry);
        }
    }

    /// Records the scripts that a squash replaces, so that an older checkout runs none of them.
    fn record_replaced(&mut self, entry: &ScriptEntry) {
        let Some((squashed, script)) = entry.squash.as_ref().zip(entry.local.as_ref()) else { return };
        self.steps.extend(squashed.missing.iter().map(|id| {
            ScriptStep::new(
                id,
                Task::Record(squash::name_alone(id, script)),
                format!("replaced by {}", entry.id),
            )
        }));
    }

    /// Moves the record of a renamed file, before anything else is done to it.
    pub fn follow_rename(&mut self, entry: &ScriptEntry) {
        if let (Some(from), Some(script)) = (entry.renamed_from(), entry.local.clone()) {
            self.push(entry, Task::Move { script, from: from.clone() }, format!("{MOVED_FROM}{from}"));
        }
    }

    pub fn bring_up_to_date(&mut self, entry: &ScriptEntry, policy: Policy) -> Result<()> {
        if let Some(script) = entry.local.as_ref().filter(|_| entry.is_skipped) {
            return self.pass_by(entry, script, policy);
        }
        if entry.is_queued() {
            return self.add_queued(entry, policy);
        }
        squash::refuse_unfit(entry, policy.is_named || policy.runs_squash)?;
        let is_idempotent = entry.local.as_ref().is_some_and(|script| script.idempotent);
        let may_retry =
            (policy.retry || (is_idempotent && !entry.is_half_reverted())) && !entry.is_edited_backfill();
        if entry.needs_settling() && (!may_retry || entry.trouble() == Some(Trouble::Running)) {
            return Err(entry.unsettled_error());
        }
        let last_run = entry.unfinished.as_ref().map(|unfinished| &unfinished.attempt.run);
        if !policy.retry && last_run.is_some_and(|run| self.input.unchecked_runs.contains(run)) {
            return Err(entry.unsettled_error().with_hint(
                "it is idempotent, but its run may still be writing; once that has ended, run `miri sync --retry`",
            ));
        }
        let then_up = entry.unfinished.as_ref().is_some_and(|unfinished| unfinished.attempt.then_up);
        let Some(script) = &entry.local else {
            return match entry.is_half_reverted() {
                true => self.revert(entry, then_up, "retry", Asked::ByName),
                false => Err(entry.unsettled_error()),
            };
        };
        let apply = |when| Task::Apply(script.clone(), when);
        let when_new =
            if entry.id.kind() == Kind::Patch && policy.forced_by.is_none() && entry.squash.is_none() {
                When::Needed
            } else {
                When::Always
            };
        self.follow_rename(entry);
        match entry.status() {
            _ if entry.is_half_reverted() => {
                self.revert(entry, then_up, "retry", Asked::ByName)?;
                self.push(entry, apply(if then_up { When::Always } else { when_new }), "retry");
            }
            // The first half of `up` may have satisfied `test`.
            Status::Failed => self.retry(entry, script, "failed last time", policy),
            Status::Interrupted | Status::Running => {
                self.retry(entry, script, "interrupted last time", policy)
            }
            Status::New if entry.trouble() == Some(Trouble::OwesUp) => {
                self.push(entry, apply(When::Always), "changed")
            }
            Status::New => self.add_new(entry, apply(when_new), policy)?,
            Status::Changed => self.add_edit(entry, script, policy)?,
            _ => self.add_applied(entry, script, policy)?,
        }
        Ok(())
    }

    /// Plans for a patch in the background queue. It stays there as it is, unless it was edited or is named.
    fn add_queued(&mut self, entry: &ScriptEntry, policy: Policy) -> Result<()> {
        let edit = entry.local.as_ref().filter(|_| entry.is_edited_in_queue() && !policy.holds_edits);
        let step = match edit {
            Some(_) if entry.is_edited_backfill() => return Err(entry.unsettled_error()),
            Some(script) => ScriptStep::new(&entry.id, Task::Apply(script.clone(), When::Always), "changed"),
            None if policy.is_named => background::finishing(entry)?,
            None => return Ok(()),
        };
        let queueing = if policy.is_named { Queueing::Finish(None) } else { Queueing::Enqueue };
        self.push_step(entry, ScriptStep { queueing, ..step });
        Ok(())
    }

    /// Runs an unfinished `up()` again. If that was a repair, the data may have moved on since.
    pub fn retry(&mut self, entry: &ScriptEntry, script: &Script, reason: impl Into<Reason>, policy: Policy) {
        let is_repair = entry.applied.is_some() && entry.id.kind() == Kind::Patch;
        let guard = policy.settling_guard().filter(|_| is_repair);
        let is_asked_for = policy.retry || policy.forced_by == Some(Forced::ByName);
        let precheck =
            entry.unfinished.as_ref().filter(|_| !is_asked_for && entry.may_be_half_done()).map(|last| {
                let is_edited = !matches!(last.difference, Some(Difference::None));
                Box::new(Precheck::CanBeRetried {
                    failed: last.script.clone().filter(|_| is_edited).map(Box::new),
                    refusal: entry.retry_refusal(),
                })
            });
        let stop_checks = if is_repair { vec![] } else { self.repair_readers(&entry.id, policy) };
        let step = ScriptStep::new(&entry.id, Task::Apply(script.clone(), When::Always), reason);
        let queueing = if entry.is_queued() { Queueing::Enqueue } else { Queueing::None };
        self.push_step(
            entry,
            ScriptStep { guard, extent: policy.extent(), precheck, stop_checks, queueing, ..step },
        );
    }

    /// Deletes the records of `chosen`, and runs nothing.
    pub fn forget(&mut self, chosen: &[&ScriptEntry], reason: &str) {
        let stays = |id: &&ScriptId| {
            chosen.iter().all(|entry| entry.id != **id)
                && self.input.entries.iter().any(|entry| entry.id == **id && entry.local.is_some())
        };
        for entry in chosen {
            self.warnings.extend(forgotten_record::shielded_by(&self.history, &entry.id).into_iter().filter(stays).map(|earlier| {
                format!("without the record of {}, a repair of {earlier} may destroy migrated values; add `export const retired = true` to it", entry.id)
            }));
        }
        chosen.iter().for_each(|entry| self.push(entry, Task::Forget, reason));
    }

    /// Plans for a script that is meant for other environments. Its record still gets the new `environments`,
    /// because `--remote` reads only the records.
    fn pass_by(&mut self, entry: &ScriptEntry, script: &Script, policy: Policy) -> Result<()> {
        if entry.needs_settling() {
            return Err(entry.unsettled_error());
        }
        self.follow_rename(entry);
        if entry.status() == Status::Failed {
            let (id, limit) = (&entry.id, environments::limit(script));
            self.warnings.push(format!(
                "{id} failed here, and is now {limit}; `miri repair --revert` undoes its part"
            ));
        }
        let is_news = entry.applied.as_ref().is_some_and(|applied| {
            matches!(applied.difference, Some(Difference::None | Difference::TestOrDown))
                && applied.script.as_ref().is_none_or(|stored| stored.environments != script.environments)
        });
        if is_news && entry.unfinished.is_none() && !policy.keep_records && !policy.holds_edits {
            self.push(entry, Task::Refresh(script.clone()), "only what it declares differs");
        }
        Ok(())
    }

    fn add_new(&mut self, entry: &ScriptEntry, task: Task, policy: Policy) -> Result<()> {
        let (id, names) = (&entry.id, entry.id.as_arguments());
        if id.kind() == Kind::Driver && !policy.is_named {
            namesake::refuse(&self.input.entries, entry)?;
        }
        if let Some(needed) = self.history.missing_dependency(id) {
            return Err(Error::input(format!("{id} depends on {needed}, which is not applied"))
                .with_hint("apply that one first"));
        }
        let mut guard = None;
        if let Some(later) = self.history.last_applied_after(id).filter(|_| entry.squash.is_none()) {
            let taken = late_merge::taken_before(&self.history, id);
            if let Some(taken) = taken.as_ref().filter(|_| !policy.is_named) {
                return Err(Error::input(format!("{id} is new, and written for data that is gone: {taken}")).explained_by("refused")
                    .with_field("group", &id.group)
                    .with_field("name", &id.name)
                    .with_hint(format!("rewrite it for the data as it is now, under a name that sorts last; or insist with `miri patch apply {names}`")));
            }
            guard = policy.guard().filter(|_| taken.is_some() && id.kind() == Kind::Patch);
            // `--before-deploy` lets other patches pass the ones that wait.
            if taken.is_some() || after_deploy::waiting(self.input).iter().all(|waiting| waiting.id != *id) {
                let why = taken.unwrap_or(format!("it sorts before the applied {later}"));
                self.warnings.push(format!("{id} is out of order: {why}"));
            }
        } else if id.kind() == Kind::Patch
            && documents_ahead::against_patch(&self.history, id).next().is_some()
        {
            guard = policy.settling_guard();
        }
        let mut stop_checks = self.repair_readers(id, policy);
        if policy.guard().is_some() && id.kind() == Kind::Patch {
            let repairs = policy.degraded || !stop_checks.is_empty();
            stop_checks
                .extend(stranding::may_strand(&self.history, id, repairs).then_some(StopCheck::Stranding));
            let may_lack_input =
                !policy.is_named && !taken_input::against_first_run(&self.history, id).is_empty();
            stop_checks.extend(may_lack_input.then_some(StopCheck::TakenInput));
        }
        background::refuse_renamed(&self.input.entries, &self.history, entry)?;
        let queueing = match &task {
            Task::Apply(script, _) if script.background.is_none() || !self.input.has_queue => Queueing::None,
            Task::Apply(_, When::Needed) if !policy.is_named => Queueing::Enqueue,
            _ => Queueing::Finish(None),
        };
        self.push_step(
            entry,
            ScriptStep { guard, stop_checks, queueing, ..ScriptStep::new(id, task, Reason::New) },
        );
        Ok(())
    }

    /// Before an `afterDeploy` patch takes a field away, plans the repairs of the applied patches that read it. Returns
    /// the checks by which a held repair holds that patch too.
    fn repair_readers(&mut self, id: &ScriptId, policy: Policy) -> Vec<StopCheck> {
        let mut checks = vec![];
        for reader in old_version::readers(&self.history, id).into_iter().filter(|_| policy.guard().is_some())
        {
            let planned =
                self.steps.iter().find(|step| step.id == reader.id && matches!(step.task, Task::Apply(..)));
            checks.extend(
                planned
                    .is_none_or(|step| step.guard.is_some())
                    .then(|| StopCheck::HeldRepair(reader.id.clone())),
            );
            if planned.is_none() {
                self.steps.push(ScriptStep {
                    reason: format!("repaired first, since {id} removes a field that it reads").into(),
                    ..ScriptStep::repair_of(reader)
                });
            }
        }
        checks
    }

    fn add_edit(&mut self, entry: &ScriptEntry, script: &Script, policy: Policy) -> Result<()> {
        let (id, apply) = (&entry.id, |when| Task::Apply(script.clone(), when));
        let is_patch = id.kind() == Kind::Patch;
        let held = entry.held_because(self.input.rerun_drivers).or_else(|| {
            let accept = format!("accept the file with `miri patch accept {}`", id.as_arguments());
            let taken = unsafe_revert::taken_by_later_patches(&self.history, id)
                .into_iter()
                .next()
                .filter(|_| !is_patch);
            let why = taken.or((script.retired && is_patch).then(|| "it is retired".into()));
            why.filter(|_| !policy.is_named).map(|why| format!("{why}; {accept}"))
        });
        match (held, policy.forced_by) {
            // Forcing never reverts what `sync` would hold, and `--all` does not even run it.
            (Some(_), Some(forced @ Forced::ByName)) if entry.squash.is_none() => {
                self.push(entry, apply(When::Always), forced.flag())
            }
            (Some(why), _) => self
                .warnings
                .push(format!("{id} is Changed and was left alone: {why} (see `miri explain Changed`)")),
            _ if policy.holds_edits => {
                self.held.push(format!("{} {id}", if is_patch { "revert" } else { "run" }))
            }
            _ if !is_patch => self.push(entry, apply(When::Always), "changed"),
            _ if entry.record().is_some_and(|record| record.origin() == Origin::NotNeeded) => {
                self.warnings.push(format!("{id} is Changed, but its up() never ran here: down() does not run, and the new test() decides"));
                let when = if policy.forced_by.is_some() { When::Always } else { When::Needed };
                self.push_guarded(entry, apply(when), "changed", policy.settling_guard(), policy);
            }
            _ => {
                if let Some((old, new)) = unsafe_revert::unrelated_collections(&self.history, id)
                    .filter(|_| !policy.is_named && !self.input.has_project_name)
                {
                    return Err(Error::input(format!("{id} is no edit of the applied patch: that changed {old}, and the file works on {new}")).explained_by("refused")
                        .with_detail("it may be another service's patch of the same name, or a new patch under an old name")
                        .with_hint(format!("give each service its own `project` and `collection` in .mirirc, or give the file a new name; if it is an edit, run `miri patch apply {}`", id.as_arguments())));
                }
                let asked = if policy.is_named { Asked::ByName } else { Asked::Implicitly };
                self.revert(entry, true, "changed: the stored down() runs first", asked)?;
                self.push(entry, apply(When::Always), "changed");
            }
        }
        Ok(())
    }

    /// Plans for a script whose applied `up()` matches its file.
    fn add_applied(&mut self, entry: &ScriptEntry, script: &Script, policy: Policy) -> Result<()> {
        let stored = entry.applied.as_ref().and_then(|applied| applied.script.as_ref());
        let refresh = match entry.status() {
            Status::Updated => Some("only test or down differs"),
            Status::Ok if entry.record().is_some_and(|record| record.is_legacy()) => {
                Some("upgraded from the npm tool's format")
            }
            // An older checkout goes by what the records declare.
            Status::Ok
                if stored.is_some_and(|stored| {
                    stored.declarations() != script.declarations()
                        || stored.environments != script.environments
                }) =>
            {
                Some("only what it declares differs")
            }
            _ => None,
        };
        if let Some(reason) = refresh.filter(|_| !policy.keep_records && !policy.holds_edits) {
            self.push(entry, Task::Refresh(script.clone()), reason);
        }
        if entry.squash.is_some() {
            self.record_replaced(entry);
            return Ok(());
        }
        let is_patch = entry.id.kind() == Kind::Patch;
        let guard = policy.guard().filter(|_| is_patch);
        let (when, reason) = match policy.forced_by {
            Some(forced) => (When::Always, forced.flag()),
            None if policy.degraded && is_patch => (When::Degraded, "degraded"),
            None => return Ok(()),
        };
        match (guard, self.history.declared(&entry.id)) {
            (Some(Guard::Refuse), Some(verdict)) => return Err(verdict.refusal(&entry.id)),
            (Some(_), Some(_)) => {}
            _ => self.push_guarded(entry, Task::Apply(script.clone(), when), reason, guard, policy),
        }
        Ok(())
    }

    /// Refuses files that are not written yet, or whose exports keep them from running.
    pub fn finish(self) -> Result<Plan> {
        let unwritten = self.steps.iter().filter(|step| match &step.task {
            Task::Apply(script, _) | Task::Record(script) | Task::Refresh(script) => script.draft,
            _ => false,
        });
        let errors = unwritten.map(|step| {
            Error::input(format!("{} is not written yet", step.id))
                .with_hint("replace what `miri create` put there, or delete the file")
        });
        let mistyped = self.steps.iter().flat_map(|step| match &step.task {
            Task::Apply(script, _) if step.repair().is_none() => &script.mistyped[..],
            _ => &[],
        });
        let conflicting = self.steps.iter().filter_map(background::conflict_with_transaction);
        Error::gather(errors.chain(mistyped.map(Mistyped::error)).chain(conflicting).collect())?;
        let steps = self.steps.into_iter().map(PlanStep::Script).collect();
        Ok(Plan { steps, warnings: self.warnings, ..Plan::default() })
    }
}
