//! What `sync`, its parts and `baseline` do.

use std::{cmp::Reverse, collections::BTreeSet};

use super::{
    CheckoutMismatch, Plan, PlanInput, PlanStep, ScriptEntry, Task,
    builder::{Asked, Forced, PlanBuilder, Policy},
    refuse_unsettled, select, squash,
};
use crate::{
    definitions::comparison::{DefinitionChange, Limits, Part},
    error::{Error, Result},
    model::{
        Kind, Status,
        footprint::{Effect, Footprint, Namespace},
    },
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
    /// Run a squash on a database that has no records, although it has data.
    pub run_squash: bool,
    /// Stop after this `group` or `group/patch`.
    pub to: Option<String>,
    /// Stop after this many pending patches.
    pub steps: Option<usize>,
    /// Only report the plan.
    pub dry_run: bool,
}

/// The part of a project that a sync works on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SyncScope {
    Everything,
    Init,
    Patches,
    /// Only the patches, using the code that the database holds instead of the files.
    Remote,
    Indexes,
    Schemas,
}

impl SyncScope {
    fn covers(self, kind: Kind) -> bool {
        match self {
            Self::Everything => true,
            Self::Init => kind == Kind::Init,
            Self::Patches | Self::Remote => kind.is_versioned(),
            Self::Indexes | Self::Schemas => false,
        }
    }
}

/// Plans a sync, and fixes the order of its hooks, scripts, indexes and schemas.
pub fn plan(input: &PlanInput, options: &SyncOptions, scope: SyncScope) -> Result<Plan> {
    let mismatch = input
        .mismatch
        .as_ref()
        .filter(|mismatch| !options.prune || matches!(mismatch, CheckoutMismatch::Named(_)));
    let (mut builder, is_partial) = match scope {
        SyncScope::Indexes | SyncScope::Schemas => (PlanBuilder::new(input), false),
        _ => scripts(input, options, scope, mismatch.is_some())?,
    };
    let runs_scripts = builder.steps.iter().any(|step| step.runs_a_script() && step.repair().is_none());
    let (is_whole, mut held) = (scope == SyncScope::Everything, std::mem::take(&mut builder.held));
    let coming = coming_work(input, &builder, scope);
    let (arrivals, untouched) = (arrivals(&coming), untouched(input, &coming));
    let taken = mismatch.into_iter().flat_map(|_| input.history.removed_collections()).map(String::from);
    let late = Limits { only_adds: mismatch.is_some(), except: taken.collect(), untouched };
    let early = Limits { except: &late.except | &arrivals, ..late.clone() };
    let Plan { steps: mut init, mut warnings, .. } = builder.finish()?;
    let is_init = |step: &PlanStep| step.as_script().is_some_and(|step| step.id.kind() == Kind::Init);
    let prunes_patches_and_repeatables = init.split_off(init.partition_point(is_init));

    let (catalog, spared) = input.catalog.clone().within(&late);
    held.extend(spared.iter().map(|step| format!("{} {step}", step.action.words().0)));
    warnings.extend(mismatch.and_then(|mismatch| mismatch.warning(&held)));
    let unsure = catalog.indexes.iter().filter(|row| row.may_be_shard_key);
    warnings.extend(
        unsure.map(|row| format!("index {}.{} was left alone: {}", row.collection, row.name, row.reason)),
    );
    // A pending patch may be the very one that rebuilds the collection.
    if !runs_scripts && scope != SyncScope::Indexes {
        Error::gather(catalog.schemas.iter().filter_map(|row| row.impossibility()).collect())?;
    }
    let hooks = |kind| input.hooks.iter().filter(move |hook| is_whole && hook.id.kind() == kind).cloned();
    let applied = input.entries.iter().filter(|entry| entry.applied.is_some()).flat_map(|entry| &entry.local);
    let mistyped = applied.chain(&input.hooks).flat_map(|script| &script.mistyped);
    warnings.extend(
        mistyped.map(|export| format!("{}: {}, so it has no effect", export.place, export.message())),
    );
    let mut planned = vec![];
    // Each change is expected once, at the first recheck that may make it.
    let mut recheck = |part, limits: &Limits| {
        let mut expected = catalog.clone().within(limits).0.changes(part);
        expected.retain(|change| !planned.contains(&change.subject()));
        planned.extend(expected.iter().map(DefinitionChange::subject));
        PlanStep::Recheck { part, limits: limits.clone(), expected }
    };

    let mut steps: Vec<PlanStep> = hooks(Kind::BeforeHook).map(PlanStep::BeforeWork).collect();
    steps.extend(init);
    if is_whole || scope == SyncScope::Indexes {
        // An index would create its collection without the declared options, and not all can be added later.
        steps
            .push(recheck(Part::Collections { validated: is_whole && !runs_scripts && !is_partial }, &early));
        steps.push(recheck(Part::Indexes, &early));
    }
    steps.extend(prunes_patches_and_repeatables);
    // Validators wait for the data, which is not ready while patches are pending.
    if is_whole && !is_partial {
        if !arrivals.is_empty() {
            steps.push(recheck(Part::Collections { validated: true }, &late));
            steps.push(recheck(Part::Indexes, &late));
        }
        steps.push(recheck(Part::Schemas, &late));
    } else {
        steps.extend((scope == SyncScope::Schemas).then(|| recheck(Part::Schemas, &early)));
        let waiting = arrivals.iter().filter(|name| catalog.has_changes_to(name));
        warnings.extend(waiting.map(|name| {
            format!("the files of {name} wait for the pending patch that renames a collection to it")
        }));
    }
    steps.extend(hooks(Kind::AfterHook).map(PlanStep::AfterWork));
    let count_first = options.steps.filter(|_| options.degraded && input.degraded.is_none());
    Ok(Plan {
        steps,
        warnings,
        count_first,
        accepts_checkout: options.prune && mismatch.is_none(),
        ..Plan::default()
    })
}

/// The code that is still to run once the collections are made, in this command or a later one.
fn coming_work(input: &PlanInput, builder: &PlanBuilder<'_>, scope: SyncScope) -> Vec<(Kind, Footprint)> {
    let pending = input.entries.iter().filter(|entry| entry.applied.is_none() && !entry.is_skipped);
    let pending = pending.filter_map(|entry| Some((entry.id.kind(), &entry.local.as_ref()?.footprints.up)));
    let planned = builder.steps.iter().filter_map(|step| match &step.task {
        Task::Apply(script, _) if step.repair().is_none() => Some((step.id.kind(), &script.footprints.up)),
        Task::Revert { script, .. } => Some((step.id.kind(), &script.footprints.down)),
        _ => None,
    });
    let later =
        pending.chain(planned).filter(|(kind, _)| *kind != Kind::Init || scope != SyncScope::Everything);
    later.map(|(kind, footprint)| (kind, footprint.seen_from(&input.database))).collect()
}

fn untouched(input: &PlanInput, coming: &[(Kind, Footprint)]) -> BTreeSet<String> {
    let is_touched = |name: &str| {
        let at = Namespace { database: String::new(), collection: name.into() };
        coming.iter().any(|(kind, footprint)| {
            // A driver-style script that shows no write probably writes through a package, so it may write
            // anything.
            let is_opaque = *kind == Kind::Driver && footprint.writes().next().is_none();
            is_opaque || footprint.writes().any(|touch| touch.at.may_be(&at))
        })
    };
    let missing = input.catalog.schemas.iter().filter(|row| row.is_missing_collection());
    missing.map(|row| row.name.clone()).filter(|name| !is_touched(name)).collect()
}

/// The collections that pending scripts rename others to, which must not exist before.
fn arrivals(coming: &[(Kind, Footprint)]) -> BTreeSet<String> {
    let all = coming.iter().filter(|(kind, _)| *kind != Kind::Init).flat_map(|(_, footprint)| &footprint.0);
    let arriving = all.filter(|touch| touch.does(Effect::Arrives) && touch.at.database.is_empty());
    arriving.map(|touch| touch.at.collection.clone()).collect()
}

/// Plans the script steps of a sync, and returns whether `--to` or `--steps` leaves patches pending.
fn scripts<'a>(
    input: &'a PlanInput,
    options: &SyncOptions,
    scope: SyncScope,
    holds_edits: bool,
) -> Result<(PlanBuilder<'a>, bool)> {
    let last = last_of(&input.entries, options.to.as_deref())?;
    let (mut builder, mut is_partial) = (PlanBuilder::new(input), false);
    let is_removed = |entry: &ScriptEntry| entry.status() == Status::Removed && scope.covers(entry.id.kind());
    let mut removed = Some(input.entries.iter().filter(|entry| is_removed(entry)).collect());
    let (mut pending_left, prune) = (options.steps.unwrap_or(usize::MAX), options.prune && !holds_edits);
    for (position, entry) in input.entries.iter().enumerate() {
        let kind = entry.id.kind();
        // Pruning comes after the init scripts and before the patches, which may rely on the pruned patches
        // being reverted.
        if let Some(removed) = removed.take_if(|_| kind != Kind::Init) {
            handle_removed(&mut builder, removed, prune)?;
        }
        if is_removed(entry) {
            continue;
        }
        let is_degraded = input.degraded.as_ref().map(|degraded| degraded.contains(&entry.id));
        let past_target = position > last || pending_left == 0;
        let is_beyond =
            if kind == Kind::Repeatable { is_partial } else { kind.is_versioned() && past_target };
        if !scope.covers(kind) || is_beyond {
            refuse_unsettled([entry])?;
            let is_pending = matches!(entry.status(), Status::New | Status::Changed | Status::Failed);
            is_partial |= is_beyond && !entry.is_skipped && (is_pending || is_degraded == Some(true));
            continue;
        }

        let policy = Policy {
            degraded: options.degraded && is_degraded != Some(false),
            forced_by: (options.all && kind == Kind::Patch).then_some(Forced::All),
            retry: options.retry,
            runs_squash: options.run_squash,
            is_named: false,
            holds_edits,
            keep_records: scope == SyncScope::Remote,
        };
        let planned = builder.steps.len();
        builder.bring_up_to_date(entry, policy)?;
        let mut running = builder.steps[planned..].iter().filter(|step| step.runs_a_script());
        let applies = running.any(|step| step.repair().is_none() || is_degraded == Some(true));
        pending_left -= usize::from(applies && kind.is_versioned());
    }
    handle_removed(&mut builder, removed.unwrap_or_default(), prune).map(|()| (builder, is_partial))
}

fn handle_removed(builder: &mut PlanBuilder<'_>, mut removed: Vec<&ScriptEntry>, prune: bool) -> Result<()> {
    removed.sort_by_cached_key(|entry| Reverse(entry.record().map(|record| record.first_sequence())));
    let mut left = vec![];
    for entry in removed {
        match entry.id.kind() {
            Kind::Init => builder
                .warnings
                .push(format!("{} is recorded and has no file; `miri init remove` forgets it", entry.id)),
            Kind::Repeatable if prune => builder.push(entry, Task::Forget, "removed"),
            _ if prune => builder.revert(entry, false, "removed", Asked::Implicitly)?,
            _ => left.push(entry.id.to_string()),
        }
    }
    if !left.is_empty() {
        let (all, more) = (count(left.len(), "script"), if left.len() > 3 { ", …" } else { "" });
        left.truncate(3);
        builder
            .warnings
            .push(format!("Removed, and left applied ({all}): {}{more}; `miri patch forget` deletes their records and runs nothing, and `--prune` reverts", left.join(", ")));
    }
    Ok(())
}

/// The position of the last script that `--to` includes.
fn last_of(entries: &[ScriptEntry], to: Option<&str>) -> Result<usize> {
    let named = to.map(|to| select::target(entries, to)).transpose()?.unwrap_or_default();
    Ok(named
        .last()
        .and_then(|last| entries.iter().position(|entry| entry.id == last.id))
        .unwrap_or(usize::MAX))
}

/// Records, without running it, each script that has no record.
pub fn baseline(input @ PlanInput { entries, .. }: &PlanInput, to: Option<&str>) -> Result<Plan> {
    refuse_unsettled(entries)?;
    let last = last_of(entries, to)?;
    let mut builder = PlanBuilder::new(input);
    for entry in entries.iter().take(last.saturating_add(1)).filter(|entry| !entry.is_skipped) {
        squash::refuse_unfit(entry, true)?;
        builder.follow_rename(entry);
        if let (Some(script), None) = (&entry.local, &entry.applied) {
            builder.warnings.extend(squash::baseline_warning(entry));
            builder.push(entry, Task::Record(script.clone()), "baseline");
        }
    }
    builder.finish()
}
