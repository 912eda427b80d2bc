//! What `miri status` says about a script before it has looked at any document.

use super::{
    PlanInput, ScriptEntry, Trouble, Verdict, background, environments, hazards::unsafe_revert,
    history::PatchHistory, squash,
};
use crate::{
    model::{
        Kind, Status,
        stored::{Backfill, BackgroundProgress},
    },
    script::Script,
};

/// The code whose `test()` a status runs, if the script has one that matters.
pub fn testable(entry: &ScriptEntry) -> Option<&Script> {
    let attempted = entry.unfinished.as_ref().and_then(|unfinished| unfinished.script.as_ref());
    let has_test = entry.id.kind() == Kind::Patch && !entry.is_skipped && entry.squash.is_none();
    entry.local.as_ref().or(attempted).filter(|script| has_test && !script.draft)
}

/// Why an applied patch is never repaired, if a `supersedes` or `retired` export says so.
pub fn declared_superseded(entry: &ScriptEntry, history: &PatchHistory) -> Option<Verdict> {
    let is_settled =
        matches!(entry.status(), Status::Ok | Status::Updated | Status::Renamed | Status::Changed);
    history.declared(&entry.id).filter(|_| is_settled)
}

/// The row's note: how far its backfill has come, and what the next `sync` would do with it.
pub fn note(entry: &ScriptEntry, input: &PlanInput) -> Option<String> {
    let under_way =
        entry.backfills().iter().rfind(|backfill| !backfill.finished).or(entry.backfills().last());
    let parts =
        match input.progress.as_ref().filter(|_| entry.is_queued() && entry.status() == Status::Running) {
            Some(progress) => [Some(describe(progress)), in_queue(entry, input)],
            None if entry.is_queued() => [under_way.map(Backfill::to_string), in_queue(entry, input)],
            None => [under_way.map(Backfill::to_string), next_sync(entry, input)],
        };
    parts.into_iter().flatten().reduce(|progress, rest| format!("{progress}; {rest}"))
}

fn describe(
    BackgroundProgress { label, done, total, rate, seconds_left, waits_for }: &BackgroundProgress,
) -> String {
    let of_total = if *total > 0 { format!(" of {}", total.max(done)) } else { String::new() };
    let parts = [
        Some(format!("{label}: {done}{of_total} documents done")),
        rate.map(|rate| format!("{rate} a second")),
        seconds_left.map(|seconds| format!("about {} left", rough_duration(seconds))),
        waits_for.as_ref().map(|what| format!("waits for {what}")),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn rough_duration(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        _ => format!("{} h", seconds / 3600),
    }
}

/// What a patch in the background queue is waiting for.
fn in_queue(entry: &ScriptEntry, input: &PlanInput) -> Option<String> {
    let first = background::in_queue(&input.entries).into_iter().next().filter(|first| first.id != entry.id);
    Some(match entry.status() {
        _ if entry.is_edited_backfill() => "edited since it began; see `miri repair`".into(),
        _ if entry.is_edited_in_queue() => "edited; `sync` queues the new code".into(),
        Status::Running => {
            format!("limited to {} a second by `miri background resume`", input.pace.max_rate?)
        }
        Status::Paused => "waits for `miri background resume`".into(),
        Status::Failed => "`miri background run` goes on from there".into(),
        _ => {
            first.map_or("waits for `miri background run`".into(), |first| format!("waits for {}", first.id))
        }
    })
}

fn next_sync(entry: &ScriptEntry, input: &PlanInput) -> Option<String> {
    let phase = if entry.is_half_reverted() { "down()" } else { "up()" };
    match entry.status() {
        Status::Running => input.other_run.as_ref().map(|holder| format!("in {phase}, run by {holder}")),
        _ if entry.needs_settling() => Some(format!("in {phase}; see `miri repair`")),
        Status::Skipped => entry.local.as_ref().map(environments::limit),
        Status::New if entry.squash.is_some() => squash::note(entry),
        Status::Renamed => entry.renamed_from().map(|from| format!("from {from}")),
        Status::Failed if entry.may_be_half_done() => Some("a retry will be tried on copies first".into()),
        Status::Changed if entry.held_because(input.rerun_drivers).is_some() => {
            Some("`sync` leaves it alone".into())
        }
        Status::Changed => {
            let taken =
                unsafe_revert::taken_by_later_patches(&input.history, &entry.id).into_iter().next()?;
            Some(format!("{taken}; see `miri patch accept`"))
        }
        Status::New if entry.local.as_ref().is_some_and(|script| script.draft) => {
            Some("not written yet".into())
        }
        Status::New if entry.trouble() == Some(Trouble::OwesUp) => {
            Some("its old version is reverted; `sync` runs up()".into())
        }
        Status::New if entry.local.as_ref().is_some_and(Script::is_after_deploy) => {
            Some("runs after the deploy".into())
        }
        Status::New => {
            let last = input.history.last_applied_after(&entry.id)?;
            Some(format!("out of order: sorts before the applied {last}"))
        }
        _ => None,
    }
}
