//! What the commands that name one script do: `patch apply`, `patch remove`, `patch forget` and their `init` twins.

use super::{
    Entry, Plan, Situation, Task, Trouble,
    draft::{Asked, Draft, Policy},
    environments::refuse_skipped,
    later_patches, refuse_unrepaired, select,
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
        refuse_skipped(entry)?;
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
        _ if no_exec && entry.squash.as_ref().is_some_and(|squash| !squash.replaced.is_empty()) => {
            return Err(Error::input(format!(
                "{} is a squash, and stands for the records of what it replaces",
                entry.id
            ))
            .with_hint("to delete those, delete the file and run `miri patch forget`"));
        }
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
        Kind::Patch | Kind::Driver => draft.forget(&[entry], "--no-exec"),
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

/// Deletes the records of Removed scripts: those that `names` mean, each a group or `group/name`, or else all.
pub fn forget(situation @ Situation { entries, .. }: &Situation, names: &[String]) -> Result<Plan> {
    let is_removed = |entry: &&Entry| entry.status() == Status::Removed;
    let mut named = vec![];
    for name in names {
        let found = select::by_path(entries, name)?;
        if let Some(kept) = found.first().filter(|_| !found.iter().any(is_removed)) {
            return Err(Error::input(format!(
                "{name} names nothing that is Removed: {} is {}",
                kept.id,
                kept.status()
            ))
            .with_hint("delete the file first, or use `miri patch remove --no-exec`"));
        }
        named.extend(found.into_iter().map(|entry| &entry.id));
    }
    let chosen =
        entries.iter().filter(is_removed).filter(|entry| names.is_empty() || named.contains(&&entry.id));
    let chosen: Vec<&Entry> = chosen.collect();
    if let Some(restraint) = situation.restraint.as_ref().filter(|_| names.is_empty() && !chosen.is_empty()) {
        let mut words: Vec<String> = chosen.iter().take(3).map(|entry| entry.id.as_argument()).collect();
        words.extend((chosen.len() > 3).then(|| "…".into()));
        return Err(Error::input(restraint.cause())
            .with_detail("a checkout that has the files of forgotten scripts would run them again")
            .with_hint(format!(
                "name the scripts or their groups, as in `miri patch forget {}`",
                words.join(" ")
            )));
    }
    let mut draft = Draft::new(situation);
    draft.forget(&chosen, "removed");
    let later = later_patches(entries);
    let accepts_checkout =
        !later.is_empty() && later.iter().all(|id| chosen.iter().any(|entry| entry.id == *id));
    draft.finish().map(|plan| Plan { accepts_checkout, ..plan })
}
