//! What `sync`, its parts and `baseline` do.

use std::cmp::Reverse;

use super::{
    Entry, Plan, Situation, Step, Task,
    catalog::{Change, Part},
    draft::{Draft, Policy},
    refuse_unrepaired, select,
};
use crate::{
    error::{Error, Result},
    project::{Kind, ScriptId},
    status::Status,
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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Everything,
    Init,
    Patches,
    /// Patches, by the code that the database holds.
    Remote,
    Indexes,
    Schemas,
}

impl Scope {
    fn covers(self, kind: Kind) -> bool {
        match self {
            Self::Everything => true,
            Self::Init => kind == Kind::Init,
            Self::Patches | Self::Remote => kind.is_versioned(),
            Self::Indexes | Self::Schemas => false,
        }
    }
}

/// The order of a sync.
pub fn plan(situation: &Situation, options: &SyncOptions, scope: Scope) -> Result<Plan> {
    let (draft, is_partial) = match scope {
        Scope::Indexes | Scope::Schemas => Default::default(),
        _ => scripts(situation, options, scope)?,
    };
    let runs_scripts = draft.steps.iter().any(|step| step.runs_a_script() && step.repair().is_none());
    let Plan { steps: mut init, warnings, .. } = draft.finish()?;
    let is_init = |step: &Step| step.as_script().is_some_and(|step| step.id.kind() == Kind::Init);
    let prunes_patches_and_repeatables = init.split_off(init.partition_point(is_init));
    let (catalog, is_whole) = (&situation.catalog, scope == Scope::Everything);
    let hooks = |kind| situation.hooks.iter().filter(move |hook| is_whole && hook.id.kind() == kind).cloned();
    let recheck = |part| Step::Recheck { part, expected: catalog.changes(part) };
    // A pending patch may be the very one that rebuilds the collection.
    if !runs_scripts && scope != Scope::Indexes {
        Error::gather(catalog.schemas.iter().filter_map(|row| row.impossibility()).collect())?;
    }

    let mut steps: Vec<Step> = hooks(Kind::BeforeHook).map(Step::BeforeWork).collect();
    steps.extend(init);
    if is_whole || scope == Scope::Indexes {
        // An index would create its collection without the declared options, and not all can be added later.
        steps.push(recheck(Part::Collections { validated: is_whole && !runs_scripts && !is_partial }));
        steps.push(recheck(Part::Indexes));
    }
    steps.extend(prunes_patches_and_repeatables);
    // Validators wait for the data, which is not ready while patches are pending.
    if (is_whole && !is_partial) || scope == Scope::Schemas {
        let mut expected = catalog.changes(Part::Schemas);
        expected.retain(|change| {
            !(is_whole && matches!(change, Change::Schema(row) if row.is_missing_collection()))
        });
        steps.push(Step::Recheck { part: Part::Schemas, expected });
    }
    steps.extend(hooks(Kind::AfterHook).map(Step::AfterWork));
    let count_first = options.steps.filter(|_| options.degraded && situation.degraded.is_none());
    Ok(Plan { steps, warnings, count_first })
}

/// Also says whether `--to` or `--steps` leaves patches pending.
fn scripts(situation: &Situation, options: &SyncOptions, scope: Scope) -> Result<(Draft, bool)> {
    let last = last_of(&situation.entries, options.to.as_deref())?;
    let (mut draft, mut is_partial, mut removed) = (Draft::default(), false, vec![]);
    let mut pending_left = options.steps.unwrap_or(usize::MAX);
    for entry in &situation.entries {
        let kind = entry.id.kind();
        if entry.status() == Status::Removed && scope.covers(kind) {
            removed.push(entry);
            continue;
        }
        let is_degraded = situation.degraded.as_ref().map(|degraded| degraded.contains(&entry.id));
        let past_target = last.is_some_and(|last| entry.id > *last) || pending_left == 0;
        let is_beyond =
            if kind == Kind::Repeatable { is_partial } else { kind.is_versioned() && past_target };
        if !scope.covers(kind) || is_beyond {
            refuse_unrepaired([entry])?;
            let is_pending = matches!(entry.status(), Status::New | Status::Changed | Status::Failed);
            is_partial |= is_beyond && (is_pending || is_degraded == Some(true));
            continue;
        }

        let policy = Policy {
            degraded: options.degraded && is_degraded != Some(false),
            forced_by: (options.all && kind == Kind::Patch).then_some("--all"),
            retry: options.retry,
            rerun_drivers: situation.rerun_drivers,
            keep_records: scope == Scope::Remote,
        };
        let planned = draft.steps.len();
        draft.bring_up_to_date(entry, policy)?;
        let mut running = draft.steps[planned..].iter().filter(|step| step.runs_a_script());
        let applies = running.any(|step| step.repair().is_none() || is_degraded == Some(true));
        pending_left -= usize::from(applies && kind.is_versioned());
    }
    handle_removed(&mut draft, removed, options.prune).map(|()| (draft, is_partial))
}

/// Pruning comes after the init scripts and before the patches, which may build on its absence.
fn handle_removed(draft: &mut Draft, mut removed: Vec<&Entry>, prune: bool) -> Result<()> {
    let patches = draft.steps.split_off(draft.steps.partition_point(|step| step.id.kind() == Kind::Init));
    removed.sort_by_cached_key(|entry| Reverse(entry.record().map(|record| record.sequence())));
    let mut left = vec![];
    for entry in removed {
        match entry.id.kind() {
            Kind::Init => draft
                .warnings
                .push(format!("{} is recorded and has no file; `miri init remove` forgets it", entry.id)),
            Kind::Repeatable if prune => draft.push(entry, Task::Forget, "removed"),
            _ if prune => draft.revert(entry, false, "removed")?,
            _ => left.push(entry.id.to_string()),
        }
    }
    if !left.is_empty() {
        let (all, more) = (count(left.len(), "script"), if left.len() > 3 { ", …" } else { "" });
        left.truncate(3);
        draft
            .warnings
            .push(format!("Removed, and left applied ({all}): {}{more}; `--prune` reverts", left.join(", ")));
    }
    draft.steps.extend(patches);
    Ok(())
}

fn last_of<'a>(entries: &'a [Entry], to: Option<&str>) -> Result<Option<&'a ScriptId>> {
    let named = to.map(|to| select::target(entries, to)).transpose()?;
    Ok(named.and_then(|named| named.last().map(|entry| &entry.id)))
}

/// Records, without running it, each script that has no record.
pub fn baseline(Situation { entries, .. }: &Situation, to: Option<&str>) -> Result<Plan> {
    refuse_unrepaired(entries)?;
    let last = last_of(entries, to)?;
    let mut draft = Draft::default();
    for entry in entries.iter().filter(|entry| last.is_none_or(|last| entry.id <= *last)) {
        draft.follow_rename(entry);
        if let (Some(script), None) = (&entry.local, &entry.applied) {
            draft.push(entry, Task::Record(script.clone()), "baseline");
        }
    }
    draft.finish()
}
