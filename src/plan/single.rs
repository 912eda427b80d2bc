//! Plans the commands that name their scripts: `patch apply`, `patch remove`, `patch accept`, `patch forget`
//! and their `init` counterparts.

use super::{
    Plan, PlanInput, ScriptEntry, Task, Trouble,
    builder::PlanBuilder,
    environments::refuse_skipped,
    patches_ahead,
    policy::{Asked, Forced, Policy},
    refuse_unsettled, select,
};
use crate::{
    error::{Error, Result},
    model::{Kind, Status},
};

/// The `--no-exec` and `--force` flags of `patch apply` and `init apply`.
#[derive(Clone, Copy)]
pub struct Flags {
    pub no_exec: bool,
    pub force: bool,
}

/// Treats `chosen` as `sync --degraded` would.
pub fn apply(input: &PlanInput, chosen: &[&ScriptEntry], flags: Flags) -> Result<Plan> {
    let entries = &input.entries;
    if !flags.no_exec {
        refuse_unsettled(entries.iter().filter(|entry| chosen.iter().all(|chosen| chosen.id != entry.id)))?;
    }
    let mut builder = PlanBuilder::new(input);
    for entry in chosen {
        let Some(script) = entry.local.clone() else {
            return Err(Error::input(format!("{} has no file", entry.id)).with_hint("restore the file first"));
        };
        refuse_skipped(entry)?;
        if !flags.no_exec {
            let forced_by = flags.force.then_some(Forced::ByName);
            let policy = Policy { degraded: true, forced_by, is_named: true, ..Policy::default() };
            builder.bring_up_to_date(entry, policy)?;
            continue;
        }
        builder.follow_rename(entry);
        let is_current = matches!(entry.status(), Status::Ok | Status::Renamed);
        if !is_current || entry.record().is_some_and(|record| record.is_legacy()) {
            builder.push(entry, Task::Record(script), "--no-exec");
        }
    }
    builder.finish()
}

pub fn remove(
    input @ PlanInput { entries, .. }: &PlanInput,
    entry: &ScriptEntry,
    no_exec: bool,
) -> Result<Plan> {
    if entry.applied.is_none() && entry.unfinished.is_none() {
        return Err(Error::input(format!("{} is not applied", entry.id))
            .with_hint("`miri status --all` shows what is"));
    }
    let mut builder = PlanBuilder::new(input);
    builder.follow_rename(entry);
    match entry.id.kind() {
        _ if no_exec && entry.squash.as_ref().is_some_and(|squash| !squash.replaced.is_empty()) => {
            return Err(Error::input(format!(
                "{} is a squash, and stands for the records of what it replaces",
                entry.id
            ))
            .with_hint("to delete those, delete the file and run `miri patch forget`"));
        }
        _ if entry.trouble() == Some(Trouble::OwesUp) => {
            builder.push(entry, Task::Forget, "its down() has already run")
        }
        Kind::Patch | Kind::Driver if !no_exec => {
            // Naming the patch counts as the user's decision about its failure, so that failure does not
            // block the revert.
            refuse_unsettled(
                entries.iter().filter(|other| other.id != entry.id || other.status() != Status::Failed),
            )?;
            builder.revert(entry, false, "patch remove", Asked::ByName)?;
        }
        Kind::Patch | Kind::Driver => builder.forget(&[entry], "--no-exec"),
        _ => builder.push(entry, Task::Forget, "it has no down()"),
    }
    let accepts_checkout = patches_ahead(entries) == [entry.id.clone()];
    builder.finish().map(|plan| Plan { accepts_checkout, ..plan })
}

/// Stores the new code of the Changed scripts among `chosen`, and runs nothing.
pub fn accept(input: &PlanInput, chosen: &[&ScriptEntry]) -> Result<Plan> {
    let mut builder = PlanBuilder::new(input);
    for entry in chosen.iter().filter(|entry| entry.status() == Status::Changed) {
        entry.local.iter().for_each(|script| builder.push(entry, Task::Refresh(script.clone()), "accepted"));
    }
    builder.finish()
}

/// Deletes the records of the Removed scripts that `names` select, each as a group or `group/name`. Without
/// names, it deletes the records of all Removed scripts.
pub fn forget(input @ PlanInput { entries, .. }: &PlanInput, names: &[String]) -> Result<Plan> {
    let is_removed = |entry: &&ScriptEntry| entry.status() == Status::Removed;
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
    let chosen: Vec<&ScriptEntry> = chosen.collect();
    if let Some(mismatch) = input.mismatch.as_ref().filter(|_| names.is_empty() && !chosen.is_empty()) {
        let mut words: Vec<String> = chosen.iter().take(3).map(|entry| entry.id.as_argument()).collect();
        words.extend((chosen.len() > 3).then(|| "…".into()));
        return Err(Error::input(mismatch.cause())
            .with_detail("a checkout that has the files of forgotten scripts would run them again")
            .with_hint(format!(
                "name the scripts or their groups, as in `miri patch forget {}`",
                words.join(" ")
            )));
    }
    let mut builder = PlanBuilder::new(input);
    builder.forget(&chosen, "removed");
    let later = patches_ahead(entries);
    let accepts_checkout =
        !later.is_empty() && later.iter().all(|id| chosen.iter().any(|entry| entry.id == *id));
    builder.finish().map(|plan| Plan { accepts_checkout, ..plan })
}
