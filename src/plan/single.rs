//! What the commands that name one script do: `patch apply`, `patch remove` and their `init` twins.

use super::{
    Entry, Plan, Status, Task, Trouble,
    sync::{Policy, refuse_unrepaired},
};
use crate::{
    error::{Error, Result},
    project::Kind,
};

#[derive(Clone, Copy)]
pub struct Flags {
    pub no_exec: bool,
    pub force: bool,
    pub rerun_drivers: bool,
}

/// Treats `chosen` as `sync --degraded` would.
pub fn apply(entries: &[Entry], chosen: &[&Entry], flags: Flags) -> Result<Plan> {
    if !flags.no_exec {
        refuse_unrepaired(entries.iter().filter(|entry| chosen.iter().all(|chosen| chosen.id != entry.id)))?;
    }
    let mut plan = Plan::default();
    for entry in chosen {
        let Some(script) = entry.local.clone() else {
            return Err(Error::input(format!("{} has no file", entry.id)).with_hint("restore the file first"));
        };
        if !flags.no_exec {
            let forced_by = flags.force.then_some("--force");
            let policy =
                Policy { degraded: true, forced_by, rerun_drivers: flags.rerun_drivers, ..Policy::default() };
            plan.bring_up_to_date(entry, policy)?;
            continue;
        }
        plan.follow_rename(entry);
        let is_current = matches!(entry.status(), Status::Ok | Status::Renamed);
        if !is_current || entry.record().is_some_and(|record| record.is_legacy()) {
            plan.push(entry, Task::Record(script), "--no-exec");
        }
    }
    plan.refuse_drafts()
}

pub fn remove(entries: &[Entry], entry: &Entry, no_exec: bool) -> Result<Plan> {
    if entry.applied.is_none() && entry.unfinished.is_none() {
        return Err(Error::input(format!("{} is not applied", entry.id))
            .with_hint("`miri status --all` shows what is"));
    }
    let mut plan = Plan::default();
    plan.follow_rename(entry);
    match entry.id.kind() {
        _ if entry.trouble() == Some(Trouble::OwesUp) => {
            plan.push(entry, Task::Forget, "its down() has already run")
        }
        Kind::Patch | Kind::Driver if !no_exec => {
            // Asking for this very `down` is a person's answer to its failure.
            refuse_unrepaired(
                entries.iter().filter(|other| other.id != entry.id || other.status() != Status::Failed),
            )?;
            plan.revert(entry, false, "patch remove")?;
        }
        Kind::Patch | Kind::Driver => plan.push(entry, Task::Forget, "--no-exec"),
        _ => plan.push(entry, Task::Forget, "it has no down()"),
    }
    Ok(plan)
}
