//! How `miri repair` settles a Failed or Interrupted step. This has nothing to do with the repairs of `--degraded`.

use super::{
    Plan, PlanInput, Reason, ScriptEntry, Task, When,
    builder::PlanBuilder,
    environments::refuse_skipped,
    policy::{Asked, Policy},
};
use crate::{
    error::{Error, Result},
    model::Status,
};

/// The user's choice of how `miri repair` settles a step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Settlement {
    Retry,
    /// An edited backfill goes on from its checkpoint.
    Resume,
    /// A backfill starts afresh.
    Restart,
    MarkApplied,
    Revert,
}

pub fn unsettled(entries: &[ScriptEntry]) -> Vec<&ScriptEntry> {
    entries
        .iter()
        .filter(|entry| match entry.status() {
            status if entry.is_queued() => status == Status::Failed || entry.is_edited_backfill(),
            status => matches!(status, Status::Failed | Status::Interrupted | Status::Running),
        })
        .collect()
}

/// `named` is needed only where several scripts are unsettled.
pub fn plan(
    input @ PlanInput { entries, .. }: &PlanInput,
    named: Option<&ScriptEntry>,
    choice: Settlement,
) -> Result<Plan> {
    let mut candidates = unsettled(entries);
    candidates.retain(|entry| named.is_none_or(|named| named.id == entry.id));
    // A step that blocks `sync` comes before a failure that `sync` would retry by itself.
    if candidates.iter().any(|entry| entry.needs_settling()) {
        candidates.retain(|entry| entry.needs_settling());
    }
    let mut builder = PlanBuilder::new(input);
    let (entry, unfinished) = match candidates[..] {
        [ScriptEntry { unfinished: Some(unfinished), .. }] => (candidates[0], unfinished),
        [] | [_] => return builder.finish(),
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
    builder.follow_rename(entry);
    let reason = match choice {
        Settlement::Retry if entry.is_edited_backfill() => return Err(entry.unsettled_error()),
        Settlement::Resume => Reason::Resumed,
        Settlement::Restart => Reason::Restarted,
        _ => "repair --retry".into(),
    };
    match choice {
        Settlement::Retry | Settlement::Resume | Settlement::Restart if entry.is_half_reverted() => {
            let new_code = entry.local.clone().filter(|_| unfinished.attempt.then_up && !entry.is_skipped);
            builder.revert(entry, new_code.is_some(), reason.clone(), Asked::ByName)?;
            if let Some(script) = new_code {
                builder.push(entry, Task::Apply(script, When::Always), reason);
            }
        }
        Settlement::Retry | Settlement::Resume | Settlement::Restart => {
            refuse_skipped(entry)?;
            let script = entry.local.clone().or(unfinished.script.clone()).ok_or_else(unreadable)?;
            builder.retry(entry, &script, reason, Policy { retry: true, ..Policy::default() });
        }
        // What ran is what is recorded, so that a file edited since shows as Changed.
        Settlement::MarkApplied => {
            let script = unfinished.script.clone().or(entry.local.clone()).ok_or_else(unreadable)?;
            builder.push(entry, Task::Record(script), Reason::MarkedApplied);
        }
        Settlement::Revert => builder.revert(entry, false, "repair --revert", Asked::ByName)?,
    }
    builder.finish()
}
