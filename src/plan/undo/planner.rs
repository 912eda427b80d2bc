//! Puts the steps of an undo in order, and says what stays.

use std::collections::{HashMap, HashSet};

use super::{LeftBehind, UndoInput, UndoStep, queued, timeline};
use crate::{
    error::{Error, Result},
    model::{
        ScriptId,
        stored::{Attempt, Origin, Record, StepKind, UndoRecord},
    },
    plan::{Plan, PlanInput, PlanStep, ScriptEntry},
};

pub fn plan(input: &PlanInput) -> Result<Plan> {
    let UndoInput { options, records, journal, chosen, .. } = &input.undo;
    let (mut steps, mut left_behind) = (&chosen[..], LeftBehind::default());
    for step in steps {
        let gaps =
            timeline::gaps(step).into_iter().map(|what| format!("{}: {what}", timeline::outline(step)));
        left_behind.not_kept.extend(gaps);
    }
    if let Some(position) = steps.iter().position(timeline::restores_nothing).filter(|_| !options.force) {
        left_behind.not_undone.push(format!(
            "{} and all before it, since nothing of it can be restored; `miri rollback` runs down(), and `miri undo --force` only takes its record back",
            timeline::outline(&steps[position])
        ));
        steps = &steps[..position];
    }
    left_behind.not_undone.extend(timeline::earlier_attempts(steps, &timeline::standing(records, journal)));

    let oldest = steps.iter().rfind(|step| step.work.is_script() && !step.is_undone);
    let applied = input.entries.iter().filter_map(ScriptEntry::record);
    let recorded = input.undo.taken_along.clone().unwrap_or_else(|| {
        let queued = input.undo.unqueued.iter().cloned();
        oldest.map(|oldest| recorded_since(oldest, applied)).into_iter().flatten().chain(queued).collect()
    });
    refuse_dependents(&input.entries, steps, &recorded, journal)?;

    let warnings = warnings(input, steps, &left_behind);
    let definitions = steps.iter().filter(|step| !step.work.is_script() && !step.is_loosening);
    let forget = |id: ScriptId| match input.entries.iter().any(|entry| entry.id == id && entry.is_queued()) {
        true => UndoStep::Unqueue(id),
        false => UndoStep::Forget(id),
    };
    let all = (recorded.into_iter().map(forget))
        .chain(definitions.map(|step| UndoStep::Loosen(step.clone().into())))
        .chain(steps.iter().map(|step| UndoStep::Restore(step.clone().into())));
    Ok(Plan { steps: all.map(PlanStep::Undo).collect(), warnings, left_behind, ..Plan::default() })
}

fn warnings(input: &PlanInput, steps: &[UndoRecord], left_behind: &LeftBehind) -> Vec<String> {
    let not_kept = left_behind.not_kept.iter().map(|what| format!("not kept, and so not undone: {what}"));
    let mut all: Vec<String> =
        not_kept.chain(left_behind.not_undone.iter().map(|what| format!("not undone: {what}"))).collect();

    if input.undo.taken_along.is_none() {
        all.extend(queued::returning(steps, &input.undo.journal));
    }

    let touched = || steps.iter().flat_map(|step| &step.places).filter(|place| place.database.is_empty());
    let dropped =
        touched().filter(|place| place.is_dropped && !place.is_returning && !input.undo.options.force);
    for name in dropped.filter_map(|place| Some(&place.before.as_ref()?.name)) {
        let was_made_by_the_run = touched().any(|place| !place.is_dropped && place.name == *name);
        if !was_made_by_the_run && input.undo.collections.contains(name) {
            all.push(format!("{name} was dropped and exists again, so it will not return; --force adds its documents to the new one"));
        }
    }

    if let Some((failed, newest)) = input.failed_run.as_ref().zip(steps.first())
        && input.undo.taken_along.is_none()
        && failed.at > newest.started_at
        && input.undo.records.iter().all(|step| step.run != failed.run)
    {
        all.push("the last sync failed before it ran anything, so this takes back the run before it".into());
    }
    all
}

/// The scripts that were recorded without running, based on data that an undo of `oldest` takes back. These
/// are the patches that had nothing to do, and the names that a squash stands for.
fn recorded_since<'r>(oldest: &UndoRecord, records: impl Iterator<Item = &'r Record>) -> Vec<ScriptId> {
    let is_name_alone = |record: &Record| record.hash.is_none() && record.run.as_ref() == Some(&oldest.run);
    let is_later = |record: &Record| record.applied_at >= Some(oldest.started_at);
    records
        .filter(|record| (record.origin() == Origin::NotNeeded || is_name_alone(record)) && is_later(record))
        .map(|record| record.id.clone())
        .collect()
}

/// Fails if a patch that stays applied depends on one that is undone. This can happen because a patch that
/// was recorded without running has no step that the undo would meet first.
fn refuse_dependents(
    entries: &[ScriptEntry],
    steps: &[UndoRecord],
    recorded: &[ScriptId],
    journal: &[Attempt],
) -> Result<()> {
    let of = |work| steps.iter().filter(move |step| step.work == work && !step.is_undone);
    let reverted: HashSet<ScriptId> =
        of(StepKind::Down).map(|step| timeline::present_name(step, journal)).collect();
    let applied: HashMap<ScriptId, &String> =
        of(StepKind::Up).map(|step| (timeline::present_name(step, journal), &step.run)).collect();
    let loses_its_record = |entry: &&ScriptEntry| {
        let made_by = entry.record().and_then(|record| record.run.as_ref());
        let is_of_the_run = made_by.is_some() && applied.get(&entry.id).copied() == made_by;
        recorded.contains(&entry.id) || (is_of_the_run && !reverted.contains(&entry.id))
    };
    let (leaving, staying): (Vec<&ScriptEntry>, Vec<&ScriptEntry>) =
        entries.iter().partition(loses_its_record);
    // An edit that is undone gets its old code back, and with that its old dependencies.
    for dependent in staying.into_iter().filter(|entry| !applied.contains_key(&entry.id)) {
        let script = dependent.applied.as_ref().and_then(|applied| applied.script.as_ref());
        let mut names = script.into_iter().flat_map(|script| &script.depends_on);
        if let Some(needed) = names.find_map(|name| leaving.iter().find(|entry| entry.id.is_named(name))) {
            let (needed, id) = (&needed.id, &dependent.id);
            return Err(Error::input(format!(
                "{needed} cannot be undone: {id} depends on it, and stays applied"
            ))
            .with_hint(format!(
                "forget that one first, with `miri patch remove --no-exec {}`",
                id.as_arguments()
            )));
        }
    }
    Ok(())
}
