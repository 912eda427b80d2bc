//! Plans a `rollback`, which follows the order in which the patches were applied, and not their names.

use std::cmp::Reverse;

use super::{
    Plan, PlanInput, ScriptEntry, builder::PlanBuilder, policy::Asked, refuse_unsettled, select,
    ways_to_settle,
};
use crate::{
    error::{Error, ErrorKind, Result},
    model::{
        Status,
        stored::{Direction, FailedRun, Record},
    },
};

/// How far a rollback goes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Rollback {
    /// This many patches, newest first.
    Steps(usize),
    /// All patches that were applied after this `group/patch` or `group`, which stays applied.
    To(String),
    /// All patches that the newest run applied, which is none if that run failed at once.
    LastRun,
}

pub fn plan(input @ PlanInput { entries, .. }: &PlanInput, extent: &Rollback) -> Result<Plan> {
    let queued: Vec<(&ScriptEntry, Record)> =
        entries.iter().filter_map(|entry| Some((entry, future_record(entry)?))).collect();
    let mut applied: Vec<(&ScriptEntry, &Record)> = entries
        .iter()
        .filter(|entry| entry.id.kind().is_versioned())
        .filter_map(|entry| Some((entry, entry.record()?)))
        .chain(queued.iter().map(|(entry, record)| (*entry, record)))
        .collect();
    let by_first_application = |applied: &mut [(&ScriptEntry, &Record)]| {
        applied.sort_by_cached_key(|(_, record)| Reverse(record.first_sequence()))
    };
    applied.sort_by_cached_key(|(_, record)| Reverse(record.sequence()));
    let newest = applied.first().map(|(_, record)| *record);
    let failed_run =
        last_failure(input).filter(|failed| newest.is_none_or(|newest| newest.applied_at <= Some(failed.at)));
    let how_many = match extent {
        Rollback::Steps(steps) => *steps,
        Rollback::LastRun => match failed_run
            .as_ref()
            .map(|failed| &failed.run)
            .or(newest.and_then(|newest| newest.run.as_ref()))
        {
            Some(run) => applied.iter().take_while(|(_, record)| record.run.as_ref() == Some(run)).count(),
            // Records from other tools may name no run.
            None => 1,
        },
        Rollback::To(target) => {
            let named = select::target(entries, target)?;
            by_first_application(&mut applied);
            applied.iter().position(|(entry, _)| named.iter().any(|named| named.id == entry.id)).ok_or_else(
                || {
                    Error::input(format!("{target} is not applied"))
                        .with_hint("`--to` names the patch that stays applied")
                },
            )?
        }
    };
    applied.truncate(how_many);
    by_first_application(&mut applied);

    // A second rollback of a patch whose `down` threw counts as the user's decision to retry it.
    let is_asked_again = |entry: &ScriptEntry| {
        entry.status() == Status::Failed && applied.iter().any(|(chosen, _)| chosen.id == entry.id)
    };
    refuse_unsettled(entries.iter().filter(|entry| !is_asked_again(entry)))?;
    let (mut builder, finds_nothing) =
        (PlanBuilder::new(input), applied.is_empty() && matches!(extent, Rollback::LastRun));
    for entry in entries
        .iter()
        .filter(|entry| entry.status() == Status::Failed && entry.applied.is_none() && !entry.is_queued())
    {
        if finds_nothing {
            return Err(Error::new(ErrorKind::NeedsRepair, format!("the last run failed in {}, and has nothing applied to roll back", entry.id))
                .with_details(ways_to_settle(&entry.id, false))
                .with_hint("`miri repair --revert` undoes the part that it did; --steps and --to reach the runs before it"));
        }
        builder
            .warnings
            .push(format!("{} failed and is not applied; `miri repair --revert` undoes its part", entry.id));
    }
    if finds_nothing && failed_run.is_some() {
        builder.warnings.push(
            "the last run failed, and has nothing applied; --steps and --to reach the runs before it".into(),
        );
    }
    for (entry, _) in applied {
        builder.follow_rename(entry);
        builder.revert(entry, false, "rollback", Asked::ByRollback)?;
    }
    builder.finish()
}

/// The record that a queued patch is going to have, which gives it its place among the applied ones.
fn future_record(entry: &ScriptEntry) -> Option<Record> {
    let (place, last) = (entry.queue_place()?, entry.unfinished.as_ref()?);
    Some(Record {
        applied_at: Some(last.attempt.started_at),
        ..Record::new(&entry.id, place.order, &place.queued_by)
    })
}

/// The newest failed run. A run that was killed, or was made by an older miri, is known only by its open `up`
/// in the journal.
fn last_failure(input: &PlanInput) -> Option<FailedRun> {
    let open = input.entries.iter().filter_map(|entry| Some(&entry.unfinished.as_ref()?.attempt));
    let ups = open.filter(|attempt| attempt.direction == Direction::Up && attempt.queue.is_none());
    let runs = ups.map(|attempt| FailedRun { run: attempt.run.clone(), at: attempt.started_at });
    runs.chain(input.failed_run.clone()).max_by_key(|failed| failed.at)
}
