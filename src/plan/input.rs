//! The input of a planner.

use std::collections::HashSet;

use super::{ScriptEntry, history::PatchHistory, undo::UndoInput};
use crate::{
    config::OnChange,
    definitions::comparison::Comparison,
    model::{
        ScriptId,
        stored::{BackgroundPace, BackgroundProgress, FailedRun},
    },
    script::Script,
};

/// Everything that a planner knows about the files, the database and the settings.
#[derive(Default)]
pub struct PlanInput {
    /// The scripts in the order in which they run, without hooks.
    pub entries: Vec<ScriptEntry>,
    pub hooks: Vec<Script>,
    pub catalog: Comparison,
    pub history: PatchHistory,
    /// Why this checkout may not take back what the database has.
    pub mismatch: Option<CheckoutMismatch>,
    /// The stored state has this project's name, so it does not belong to another service.
    pub has_project_name: bool,
    /// The last deploy, if it failed.
    pub failed_run: Option<FailedRun>,
    /// The ids of dead runs that may still be writing, because miri could not look for their operations.
    pub unchecked_runs: HashSet<String>,
    /// The name of the target database.
    pub database: String,
    pub on_change: OnChange,
    /// Whether background patches go through the queue. They cannot on a server without transactions.
    pub has_queue: bool,
    /// Whether every plan runs all background patches to their end, as on a scratch copy.
    pub finishes_background: bool,
    pub pace: BackgroundPace,
    /// How the patch gets on that a runner is in.
    pub progress: Option<BackgroundProgress>,
    /// Whether a driver-style script runs again when its file changes, as with migrate-mongo's `useFileHash`.
    pub rerun_drivers: bool,
    /// Who holds the lock, if another run is inside a step.
    pub other_run: Option<String>,
    /// The input of an undo. It stays empty for every command but `miri undo`.
    pub undo: UndoInput,
    /// The degraded patches that were found for `Plan::count_first`, when the planner runs a second time.
    pub degraded: Option<HashSet<ScriptId>>,
}

/// Why the checkout seems to be older than the database, or to belong to another project.
#[derive(Debug, Clone, PartialEq)]
pub enum CheckoutMismatch {
    /// The database has these applied patches, which sort after all the local ones.
    LaterPatches(Vec<ScriptId>),
    /// The database was last deployed from this commit, which descends from HEAD.
    LaterCommit(String),
    /// The database was last deployed from this commit of another branch, whose edits HEAD lacks.
    OtherBranch(String),
    /// The stored state has this project name, and the checkout sets none.
    Named(String),
}

/// The applied patches without a file that sort after all the files.
pub fn patches_ahead(entries: &[ScriptEntry]) -> Vec<ScriptId> {
    let versioned = || entries.iter().filter(|entry| entry.id.kind().is_versioned());
    let last_local = versioned().filter(|entry| entry.local.is_some()).map(|entry| &entry.id).max();
    let later = versioned()
        .filter(|entry| (entry.applied.is_some() || entry.is_queued()) && Some(&entry.id) > last_local);
    later.map(|entry| entry.id.clone()).collect()
}

impl CheckoutMismatch {
    pub fn cause(&self) -> String {
        let ahead = "the database is ahead of this checkout";
        match self {
            Self::LaterPatches(later) => {
                later.last().map_or(ahead.into(), |last| format!("{ahead}: it already has {last}"))
            }
            Self::LaterCommit(commit) => {
                format!("{ahead}: it was deployed from the later commit {commit:.10}")
            }
            Self::OtherBranch(commit) => {
                format!(
                    "{ahead}: it was deployed from the commit {commit:.10}, whose edits this branch lacks"
                )
            }
            Self::Named(name) => {
                format!("this state is of the project `{name}`, and this checkout names none")
            }
        }
    }

    pub fn warning(&self, held: &[String], removed_fields: Option<String>) -> Option<String> {
        let held_back =
            if held.is_empty() { String::new() } else { format!(", so miri did not {}", held.join(", ")) };
        let for_good = match self {
            Self::LaterPatches(later) => {
                let (last, more) = (later.last()?, if later.len() > 1 { " and so on" } else { "" });
                format!(
                    "revert them with `miri sync --prune`, or keep their data and forget them with `miri patch remove --no-exec {}`{more}",
                    last.as_arguments()
                )
            }
            _ if held.is_empty() => return None,
            Self::LaterCommit(_) | Self::OtherBranch(_) => "pass `--prune` to `miri sync`".into(),
            Self::Named(_) => {
                let ways_on = "set `project` in .mirirc, or for another project `collection` too";
                return Some(format!("{}{held_back}. To go on from this checkout, {ways_on}", self.cause()));
            }
        };
        let gone = removed_fields
            .map(|fields| {
                format!(" But the later patches have removed {fields}, which this version may still need.")
            })
            .unwrap_or_default();
        Some(format!(
            "{}{held_back}. Nothing needs doing: that is normal after a rollback of the application.{gone} Only if the later changes are to go for good, {for_good}",
            self.cause()
        ))
    }
}
