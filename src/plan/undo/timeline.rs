//! Works out which steps an undo takes back, and what stands in its way. Nothing here does I/O.

use std::collections::HashSet;

use mongodb::bson::{DateTime, oid::ObjectId};

use crate::{
    error::{Error, Result},
    event::{Action, Step, Subject},
    model::{
        ScriptId,
        stored::{
            Attempt, Direction, MOVED_FROM, Outcome, StepEnding, StepKind, TouchedCollection, UndoRecord,
        },
        values::timestamp,
    },
    text::count,
};

/// A step that may have written, and has not been undone.
pub enum StepInEffect<'a> {
    WithImages(&'a UndoRecord),
    /// The step kept no images, or they are gone.
    WithoutImages(&'a Attempt),
}

/// The steps that are still in effect, newest first.
pub fn standing<'a>(kept: &'a [UndoRecord], journal: &'a [Attempt]) -> Vec<StepInEffect<'a>> {
    let undone: HashSet<ObjectId> = journal
        .iter()
        .filter(|entry| entry.outcome == Outcome::Ok)
        .filter_map(|entry| entry.undoes)
        .collect();
    let was_aborted = |entry: &Attempt| {
        entry.transaction.is_some()
            && (entry.outcome == Outcome::Failed || (entry.outcome == Outcome::Interrupted && !entry.open))
    };
    let known: HashSet<ObjectId> = kept.iter().map(|step| step.key).collect();
    let may_have_written = |entry: &&Attempt| {
        let has_begun = (entry.resume.is_some() && !was_aborted(entry) && !entry.only_queues())
            || entry.id().kind().is_hook();
        matches!(entry.direction, Direction::Up | Direction::Down) && has_begun && entry.undoes.is_none()
    };
    let bare = journal.iter().filter(may_have_written).filter(|entry| !known.contains(&entry.key));
    let mut all: Vec<_> =
        bare.map(|entry| ((entry.started_at, entry.key), StepInEffect::WithoutImages(entry))).collect();
    all.extend(
        kept.iter()
            .filter(|step| !step.is_undone)
            .map(|step| ((step.started_at, step.key), StepInEffect::WithImages(step))),
    );
    all.sort_by_key(|(order, _)| std::cmp::Reverse(*order));
    all.into_iter().filter(|((_, key), _)| !undone.contains(key)).map(|(_, step)| step).collect()
}

impl StepInEffect<'_> {
    pub fn started_at(&self) -> DateTime {
        match self {
            Self::WithImages(step) => step.started_at,
            Self::WithoutImages(entry) => entry.started_at,
        }
    }

    pub fn run(&self) -> &str {
        match self {
            Self::WithImages(step) => &step.run,
            Self::WithoutImages(entry) => &entry.run,
        }
    }

    pub fn id(&self) -> ScriptId {
        match self {
            Self::WithImages(step) => step.id(),
            Self::WithoutImages(entry) => entry.id(),
        }
    }

    /// Whether the step is known to have changed nothing before it failed, as when its transaction was aborted.
    fn failed_without_effect(&self) -> bool {
        matches!(self, Self::WithImages(step) if step.ending == StepEnding::Failed && step.gaps.is_empty() && !has_effect(step))
    }

    pub fn is_script(&self) -> bool {
        !matches!(self, Self::WithImages(step) if !step.work.is_script())
    }
}

/// The newest run's steps, newest first, or only `most` of its scripts with the definitions that changed after them.
pub fn choose(standing: &[StepInEffect<'_>], most: Option<usize>, now: DateTime) -> Result<Vec<UndoRecord>> {
    let run: Vec<&StepInEffect<'_>> =
        standing.iter().take_while(|step| step.run() == standing[0].run()).collect();
    let scripts: Vec<usize> = (0..run.len()).filter(|position| run[*position].is_script()).collect();
    let length = most.filter(|most| *most < scripts.len()).map_or(run.len(), |most| scripts[most - 1] + 1);
    let each = run[..length].iter().enumerate().map(|(position, step)| {
        let refusal = match with_images(step, now) {
            Ok(step) => return Ok(step),
            Err(refusal) => refusal,
        };
        Err(match scripts.iter().filter(|script| **script < position).count() {
            0 => refusal.with_hint(
                "`miri rollback` runs down(); `\"undo\": true` in .mirirc keeps images from now on",
            ),
            later => refusal.with_hint(format!("`miri undo --steps {later}` takes back what came after it")),
        })
    });
    each.collect()
}

/// The step's record, if its images can still take it back.
pub fn with_images(step: &StepInEffect<'_>, now: DateTime) -> Result<UndoRecord> {
    match step {
        StepInEffect::WithImages(step) if step.expires_at > now => Ok((*step).clone()),
        StepInEffect::WithImages(step) => Err(expired(step)),
        StepInEffect::WithoutImages(entry) => Err(Error::input(format!(
            "{} ran at {}, and has no images, so undo cannot pass it",
            entry.id(),
            timestamp(&entry.started_at)
        ))
        .with_detail(
            "its run had `undo` off, it exports `undo = false`, or its images have expired or were deleted",
        )),
    }
}

/// The steps whose undo left something for `--force`, if no run has come since.
pub fn refused(kept: &[UndoRecord], standing: &[StepInEffect<'_>], now: DateTime) -> Vec<UndoRecord> {
    let is_newest =
        |step: &UndoRecord| standing.first().is_none_or(|newest| newest.started_at() <= step.started_at);
    kept.iter()
        .rev()
        .filter(|step| step.has_refusals && step.expires_at > now && is_newest(step))
        .cloned()
        .collect()
}

pub fn expired(step: &UndoRecord) -> Error {
    Error::input(format!(
        "the images of {} have expired, at least in part, so it cannot be undone",
        outline(step)
    ))
}

/// The name that the step's script has now.
pub fn present_name(step: &UndoRecord, journal: &[Attempt]) -> ScriptId {
    let moves = journal
        .iter()
        .filter(|entry| entry.direction == Direction::Move && entry.started_at >= step.started_at);
    moves.fold(
        step.id(),
        |id, entry| if entry.reason == format!("{MOVED_FROM}{id}") { entry.id() } else { id },
    )
}

/// Whether the script's record has been given other code or another name since `step`, without the script
/// running.
pub fn is_amended(step: &UndoRecord, id: &ScriptId, journal: &[Attempt]) -> bool {
    let amends = |entry: &&Attempt| {
        matches!(entry.direction, Direction::Refresh | Direction::Record | Direction::Move)
    };
    journal.iter().filter(amends).any(|entry| entry.started_at > step.started_at && entry.id() == *id)
}

pub fn outline(step: &UndoRecord) -> Step {
    let (subject, work) = match step.work {
        StepKind::Up if step.id().kind().is_versioned() => (Subject::Script, "up()"),
        StepKind::Up | StepKind::Hook => (Subject::Script, "script"),
        StepKind::Down => (Subject::Script, "down()"),
        StepKind::Indexes if step.places.iter().any(|place| place.search_change.is_some()) => {
            (Subject::SearchIndex, "change")
        }
        StepKind::Indexes => (Subject::Index, "change"),
        StepKind::Schema => (Subject::Schema, "change"),
    };
    let how = match step.ending {
        StepEnding::Ok => "",
        StepEnding::Failed => "failed ",
        StepEnding::Unknown => "killed ",
    };
    let reason = format!("the {how}{work} of {}", timestamp(&step.started_at));
    let effects: Vec<String> = step.places.iter().filter_map(|place| effect(place, step.ending)).collect();
    let effect = Some(if effects.is_empty() { "it changed no data".into() } else { effects.join(", ") });
    Step { effect, ..Step::new(subject, &step.group, &step.name, Action::Undo, &reason) }
}

fn effect(place: &TouchedCollection, ending: StepEnding) -> Option<String> {
    let itself = match (&place.before, place.is_dropped) {
        (None, true) => return None,
        (None, false) => Some("new"),
        (Some(_), true) => Some("dropped"),
        (Some(before), false) if before.name != place.name => Some("renamed"),
        _ => (ending != StepEnding::Unknown && place.has_other_definition()).then_some("indexes or options"),
    };
    let documents = (place.documents > 0).then(|| count(place.documents as u64, "document"));
    let parts: Vec<String> = documents.into_iter().chain(itself.map(String::from)).collect();
    (!parts.is_empty()).then(|| format!("{}: {}", place.label(), parts.join(", ")))
}

/// Describes the writes of the step that an undo cannot take back.
pub fn gaps(step: &UndoRecord) -> Vec<String> {
    let unknown =
        step.places.iter().filter(|place| place.inserts_unknown && step.ending == StepEnding::Unknown);
    let unknown = unknown.map(|place| {
        format!("what its last upsert, $out or $merge may have inserted into {}", place.label())
    });
    step.gaps.iter().cloned().chain(unknown).collect()
}

/// Whether the script wrote, and nothing of that can be taken back. Undoing it would only make it New.
pub fn restores_nothing(step: &UndoRecord) -> bool {
    step.work.has_record() && !step.gaps.is_empty() && !has_effect(step)
}

fn has_effect(step: &UndoRecord) -> bool {
    step.places.iter().any(|place| effect(place, step.ending).is_some())
}

/// Describes the unfinished earlier attempts of the scripts in `steps`, whose work this undo leaves in place.
pub fn earlier_attempts(steps: &[UndoRecord], standing: &[StepInEffect<'_>]) -> Vec<String> {
    let each = steps.iter().filter(|step| step.work == StepKind::Up).filter_map(|step| {
        let is_older = |other: &&StepInEffect<'_>| other.started_at() < step.started_at;
        let mut older = standing.iter().filter(is_older).filter(|other| !other.failed_without_effect());
        let (left, next) = match older.find(|other| other.id() == step.id())? {
            StepInEffect::WithImages(other) if steps.iter().any(|undone| undone.key == other.key) => {
                return None;
            }
            StepInEffect::WithImages(other)
                if other.work == StepKind::Up && other.ending != StepEnding::Ok =>
            {
                (other.started_at, "another `miri undo` takes that back")
            }
            StepInEffect::WithoutImages(other)
                if other.direction == Direction::Up && other.outcome != Outcome::Ok =>
            {
                (other.started_at, "it has no images")
            }
            _ => return None,
        };
        Some(format!(
            "{}: this undoes only its last run, and not its unfinished attempt of {}; {next}",
            step.id(),
            timestamp(&left)
        ))
    });
    each.collect()
}
