//! What the commands that name one script do: `patch apply`, `patch remove` and their `init` twins.

use super::{
    Entry, Plan, Situation, Task, Trouble,
    draft::{Asked, Draft, Policy},
    later_patches, refuse_unrepaired,
};
use crate::{
    error::{Error, Result},
    project::Kind,
    status::Status,
};

#[derive(Clone, Copy)]
pub struct Flags {
    pub no_exec: bool,
    pub force: bool,
}

/// Treats `chosen` as `sync --degraded` would.
pub fn apply(situation: &Situation, chosen: &[&Entry], flags: Flags) -> Result<Plan> {
    let entries = &situation.entries;
    if !flags.no_exec {
        refuse_unrepaired(entries.iter().filter(|entry| chosen.iter().all(|chosen| chosen.id != entry.id)))?;
    }
    let mut draft = Draft::new(situation);
    for entry in chosen {
        let Some(script) = entry.local.clone() else {
            return Err(Error::input(format!("{} has no file", entry.id)).with_hint("restore the file first"));
        };
        if !flags.no_exec {
            let forced_by = flags.force.then_some("--force");
            let policy = Policy { degraded: true, forced_by, is_named: true, ..Policy::default() };
            draft.bring_up_to_date(entry, policy)?;
            continue;
        }
        draft.follow_rename(entry);
        let is_current = matches!(entry.status(), Status::Ok | Status::Renamed);
        if !is_current || entry.record().is_some_and(|record| record.is_legacy()) {
            draft.push(entry, Task::Record(script), "--no-exec");
        }
    }
    draft.finish()
}

pub fn remove(
    situation @ Situation { entries, .. }: &Situation,
    entry: &Entry,
    no_exec: bool,
) -> Result<Plan> {
    if entry.applied.is_none() && entry.unfinished.is_none() {
        return Err(Error::input(format!("{} is not applied", entry.id))
            .with_hint("`miri status --all` shows what is"));
    }
    let mut draft = Draft::new(situation);
    draft.follow_rename(entry);
    match entry.id.kind() {
        _ if entry.trouble() == Some(Trouble::OwesUp) => {
            draft.push(entry, Task::Forget, "its down() has already run")
        }
        Kind::Patch | Kind::Driver if !no_exec => {
            // Asking for this very `down` is a person's answer to its failure.
            refuse_unrepaired(
                entries.iter().filter(|other| other.id != entry.id || other.status() != Status::Failed),
            )?;
            draft.revert(entry, false, "patch remove", Asked::ByName)?;
        }
        Kind::Patch | Kind::Driver => draft.push(entry, Task::Forget, "--no-exec"),
        _ => draft.push(entry, Task::Forget, "it has no down()"),
    }
    let accepts_checkout = later_patches(entries) == [entry.id.clone()];
    draft.finish().map(|plan| Plan { accepts_checkout, ..plan })
}

/// Stores the new code of the Changed scripts among `chosen`, and runs nothing.
pub fn accept(situation: &Situation, chosen: &[&Entry]) -> Result<Plan> {
    let mut draft = Draft::new(situation);
    for entry in chosen.iter().filter(|entry| entry.status() == Status::Changed) {
        entry.local.iter().for_each(|script| draft.push(entry, Task::Refresh(script.clone()), "accepted"));
    }
    draft.finish()
}
