//! The steps that a sync or a baseline takes on scripts.

use std::cmp::Reverse;

use super::{SyncOptions, SyncScope};
use crate::{
    error::Result,
    model::{Kind, Status},
    plan::{
        Plan, PlanInput, ScriptEntry, Task,
        after_deploy::Waiting,
        builder::PlanBuilder,
        patches_ahead,
        policy::{Asked, Forced, Policy},
        refuse_unsettled, select, squash,
    },
    text::count,
};

/// Plans the script steps of a sync, and returns whether `--to` or `--steps` leaves patches pending.
pub fn plan<'a>(
    input: &'a PlanInput,
    options: &SyncOptions,
    scope: SyncScope,
    holds_edits: bool,
    waiting: &[Waiting],
) -> Result<(PlanBuilder<'a>, bool)> {
    let last = last_of(&input.entries, options.to.as_deref())?;
    let (mut builder, mut is_partial) = (PlanBuilder::new(input), false);
    let is_removed = |entry: &ScriptEntry| {
        let is_gone = entry.status() == Status::Removed || (entry.is_queued() && entry.local.is_none());
        is_gone && scope.covers(entry.id.kind())
    };
    // The patches that only a later checkout has get a warning of their own.
    let ahead = if holds_edits { patches_ahead(&input.entries) } else { vec![] };
    let mut removed =
        Some(input.entries.iter().filter(|entry| is_removed(entry) && !ahead.contains(&entry.id)).collect());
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

        if waiting.iter().any(|waiting| waiting.id == entry.id) {
            refuse_unsettled([entry])?;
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
    removed.sort_by_cached_key(|entry| {
        Reverse((entry.is_queued(), entry.record().map(|record| record.first_sequence())))
    });
    let mut left = vec![];
    for entry in removed {
        match entry.id.kind() {
            Kind::Init => builder
                .warnings
                .push(format!("{} is recorded and has no file; `miri init remove` forgets it", entry.id)),
            Kind::Repeatable if prune => builder.push(entry, Task::Forget, "removed"),
            _ if prune => builder.revert(entry, false, "removed", Asked::Implicitly)?,
            _ if entry.is_queued() => builder.warnings.push(format!(
                "{} has no file, and stays in the background queue; `miri undo {}` takes it out",
                entry.id,
                entry.id.as_argument()
            )),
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
