//! How a Failed or Interrupted step is settled.

use super::{Entry, Plan, Status, Task, When};
use crate::{
    error::{Error, Result},
    project::{Kind, ScriptId},
};

/// The commands that settle a script's `up()` or, `in_down`, its `down()`.
pub fn choices(id: &ScriptId, in_down: bool) -> [String; 3] {
    let undo = match id.kind() {
        Kind::Init => (format!("init remove {}", id.name), "forgets it, once you have undone it by hand"),
        _ => ("repair --revert".into(), "runs down(), and leaves the script unapplied"),
    };
    let all = [
        ("repair --retry".into(), if in_down { "runs down() again" } else { "runs it again" }),
        ("repair --mark-applied".into(), "records the script as applied, and runs nothing"),
        undo,
    ];
    let width = all.iter().map(|(command, _)| command.chars().count()).max().unwrap_or_default();
    all.map(|(command, effect)| format!("miri {command:width$}  {effect}"))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    Retry,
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
pub fn plan(entries: &[Entry], named: Option<&Entry>, choice: Choice) -> Result<Plan> {
    let mut candidates = unsettled(entries);
    candidates.retain(|entry| named.is_none_or(|named| named.id == entry.id));
    // What blocks `sync` comes before a failure that `sync` would retry by itself.
    if candidates.iter().any(|entry| entry.needs_repair()) {
        candidates.retain(|entry| entry.needs_repair());
    }
    let mut plan = Plan::default();
    let (entry, unfinished) = match candidates[..] {
        [Entry { unfinished: Some(unfinished), .. }] => (candidates[0], unfinished),
        [] | [_] => return Ok(plan),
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
    plan.follow_rename(entry);
    match choice {
        Choice::Retry if entry.is_half_reverted() => {
            let new_code = entry.local.clone().filter(|_| unfinished.attempt.then_up);
            plan.revert(entry, new_code.is_some(), "repair --retry")?;
            if let Some(script) = new_code {
                plan.push(entry, Task::Apply(script, When::Always), "repair --retry");
            }
        }
        Choice::Retry => {
            let script = entry.local.clone().or(unfinished.script.clone()).ok_or_else(unreadable)?;
            plan.push(entry, Task::Apply(script, When::Always), "repair --retry");
        }
        // What ran is what is recorded, so that a file edited since shows as Changed.
        Choice::MarkApplied => {
            let script = unfinished.script.clone().or(entry.local.clone()).ok_or_else(unreadable)?;
            plan.push(entry, Task::Record(script), "repair --mark-applied");
        }
        Choice::Revert => plan.revert(entry, false, "repair --revert")?,
    }
    plan.refuse_drafts()
}
