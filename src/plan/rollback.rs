//! What `rollback` reverts: by the order of application, not of names.

use std::cmp::Reverse;

use super::{Entry, Plan, Situation, draft::Draft, refuse_unrepaired, select};
use crate::{
    error::{Error, Result},
    status::Status,
};

/// How far a rollback goes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Rollback {
    /// This many patches, newest first.
    Steps(usize),
    /// All that were applied after this `group/patch` or `group`, which stays applied.
    To(String),
    /// All that the newest run applied.
    LastRun,
}

pub fn plan(Situation { entries, .. }: &Situation, extent: &Rollback) -> Result<Plan> {
    let mut applied: Vec<&Entry> =
        entries.iter().filter(|entry| entry.id.kind().is_versioned() && entry.applied.is_some()).collect();
    applied.sort_by_cached_key(|entry| Reverse(entry.record().map(|record| record.sequence())));
    let run_of = |entry: &Entry| entry.record().and_then(|record| record.run.clone());
    let how_many = match extent {
        Rollback::Steps(steps) => *steps,
        Rollback::LastRun => match applied.first().and_then(|newest| run_of(newest)) {
            Some(run) => applied.iter().take_while(|entry| run_of(entry).as_ref() == Some(&run)).count(),
            // Records from other tools may name no run.
            None => 1,
        },
        Rollback::To(target) => {
            let named = select::target(entries, target)?;
            applied.iter().position(|entry| named.iter().any(|named| named.id == entry.id)).ok_or_else(
                || {
                    Error::input(format!("{target} is not applied"))
                        .with_hint("`--to` names the patch that stays applied")
                },
            )?
        }
    };
    applied.truncate(how_many);

    // Asking again is a person's answer to a `down` that threw.
    let is_asked_again = |entry: &Entry| {
        entry.status() == Status::Failed && applied.iter().any(|chosen| chosen.id == entry.id)
    };
    refuse_unrepaired(entries.iter().filter(|entry| !is_asked_again(entry)))?;
    let mut draft = Draft::default();
    for entry in entries.iter().filter(|entry| entry.status() == Status::Failed && entry.applied.is_none()) {
        draft
            .warnings
            .push(format!("{} failed and is not applied; `miri repair --revert` undoes its part", entry.id));
    }
    for entry in applied {
        draft.follow_rename(entry);
        draft.revert(entry, false, "rollback")?;
    }
    draft.finish()
}
