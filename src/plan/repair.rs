//! How a Failed or Interrupted step is settled.

use super::{
    Entry, Plan, Situation, Task, When,
    draft::{Asked, Draft, Policy},
    environments::refuse_skipped,
};
use crate::{
    error::{Error, Result},
    status::Status,
    stored::{MARKED_APPLIED, RESTARTED, RESUMED},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    Retry,
    /// An edited backfill goes on from its checkpoint.
    Resume,
    /// A backfill starts afresh.
    Restart,
    MarkApplied,
    Revert,
}

pub fn unsettled(entries: &[Entry]) -> Vec<&Entry> {
    entries
        .iter()
        .filter(|entry| matches!(entry.status(), Status::Failed | Status::Interrupted | Status::Running))
        .collect()
}

/// `named` is needed only where several scripts are unsettled.
pub fn plan(
    situation @ Situation { entries, .. }: &Situation,
    named: Option<&Entry>,
    choice: Choice,
) -> Result<Plan> {
    let mut candidates = unsettled(entries);
    candidates.retain(|entry| named.is_none_or(|named| named.id == entry.id));
    // What blocks `sync` comes before a failure that `sync` would retry by itself.
    if candidates.iter().any(|entry| entry.needs_repair()) {
        candidates.retain(|entry| entry.needs_repair());
    }
    let mut draft = Draft::new(situation);
    let (entry, unfinished) = match candidates[..] {
        [Entry { unfinished: Some(unfinished), .. }] => (candidates[0], unfinished),
        [] | [_] => return draft.finish(),
        _ => {
            return Err(Error::input("several scripts need repair")
                .with_details(candidates.iter().map(|entry| entry.id.as_arguments()))
                .with_hint("name one: miri repair <choice> <group> <patch>"));
        }
    };
    let unreadable = || {
        Error::input(format!("{} has no file, and its stored code cannot be read", entry.id))
            .with_hint("restore the file")
    };
    draft.follow_rename(entry);
    let reason = match choice {
        Choice::Retry if entry.is_mended_backfill() => return Err(entry.repair_error()),
        Choice::Resume => RESUMED,
        Choice::Restart => RESTARTED,
        _ => "repair --retry",
    };
    match choice {
        Choice::Retry | Choice::Resume | Choice::Restart if entry.is_half_reverted() => {
            let new_code = entry.local.clone().filter(|_| unfinished.attempt.then_up && !entry.is_skipped);
            draft.revert(entry, new_code.is_some(), reason, Asked::ByName)?;
            if let Some(script) = new_code {
                draft.push(entry, Task::Apply(script, When::Always), reason);
            }
        }
        Choice::Retry | Choice::Resume | Choice::Restart => {
            refuse_skipped(entry)?;
            let script = entry.local.clone().or(unfinished.script.clone()).ok_or_else(unreadable)?;
            draft.retry(entry, &script, reason, Policy { retry: true, ..Policy::default() });
        }
        // What ran is what is recorded, so that a file edited since shows as Changed.
        Choice::MarkApplied => {
            let script = unfinished.script.clone().or(entry.local.clone()).ok_or_else(unreadable)?;
            draft.push(entry, Task::Record(script), MARKED_APPLIED);
        }
        Choice::Revert => draft.revert(entry, false, "repair --revert", Asked::ByName)?,
    }
    draft.finish()
}
