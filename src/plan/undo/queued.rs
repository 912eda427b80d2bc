//! How a plain `miri undo` meets the background queue. To queue a patch is a step of a run, though it has no images.

use super::timeline::StepInEffect;
use crate::{
    model::{
        ScriptId,
        stored::{Attempt, UndoRecord},
    },
    plan::ScriptEntry,
};

/// What an undo takes of the newest run.
pub struct NewestRun {
    /// The patches that the run has queued, and that leave the queue.
    pub queued: Vec<ScriptId>,
    /// How many of its scripts that did run are undone. `None` means all of them.
    pub scripts: Option<usize>,
}

/// Divides the newest run, or only the newest `most` of its scripts.
pub fn newest_run(entries: &[ScriptEntry], standing: &[StepInEffect<'_>], most: Option<usize>) -> NewestRun {
    let attempts = entries.iter().filter_map(|entry| Some(&entry.unfinished.as_ref()?.attempt));
    let waiting = attempts.filter(|attempt| attempt.queue.as_ref().is_some_and(|place| !place.has_begun));
    let mut steps: Vec<_> = waiting
        .map(|attempt| (attempt.started_at, attempt.run.as_str(), Some(attempt.id()), true))
        .chain(standing.iter().map(|step| (step.started_at(), step.run(), None, step.is_script())))
        .collect();
    steps.sort_by_key(|(started_at, ..)| std::cmp::Reverse(*started_at));

    let newest = steps.first().map(|(_, run, ..)| *run);
    steps.retain(|(_, run, ..)| Some(*run) == newest);
    let only_queued = !steps.is_empty() && steps.iter().all(|(_, _, queued, _)| queued.is_some());
    let scripts = steps.into_iter().filter(|(.., is_script)| *is_script).take(most.unwrap_or(usize::MAX));
    let taken: Vec<Option<ScriptId>> = scripts.map(|(_, _, queued, _)| queued).collect();
    let ran = taken.iter().filter(|queued| queued.is_none()).count();
    let is_cut_short = only_queued || (ran < taken.len() && most == Some(taken.len()));
    NewestRun { queued: taken.into_iter().flatten().collect(), scripts: is_cut_short.then_some(ran).or(most) }
}

/// Warns of each patch that an earlier run has queued, since undoing a runner's work puts it back into the queue.
pub fn returning(steps: &[UndoRecord], journal: &[Attempt]) -> Vec<String> {
    let was_queued_earlier = |step: &&UndoRecord| {
        let place =
            journal.iter().find(|attempt| attempt.key == step.key).and_then(|attempt| attempt.queue.as_ref());
        place.is_some_and(|place| place.queued_by != step.run)
    };
    let warning = |id: ScriptId| {
        format!(
            "{id} returns to the queue, and the next runner applies it; `miri undo {}` takes it out",
            id.as_argument()
        )
    };
    steps.iter().filter(was_queued_earlier).map(|step| warning(step.id())).collect()
}
