//! Chooses the steps for `miri undo <patch>`, which passes by the later steps on other fields.

use mongodb::bson::{DateTime, Document};

use super::timeline::{self, StepInEffect};
use crate::{
    definitions::schema::{enforced_validator, transition::fields_of},
    error::{Error, Result},
    model::{
        Collection, ScriptId,
        footprint::{Fields, Footprint, Namespace, may_share},
        stored::{Attempt, Direction, Origin, TouchedCollection, UndoRecord},
    },
    plan::{PlanInput, ScriptEntry, background::must_follow},
};

/// What the undo of one patch takes back.
pub struct OnePatch {
    /// The patch's own steps, newest first.
    pub steps: Vec<UndoRecord>,
    /// The patches that never ran, and were recorded or queued on the data that is undone.
    pub forgotten: Vec<ScriptId>,
}

pub fn choose(
    input: &PlanInput,
    entry: &ScriptEntry,
    standing: &[StepInEffect<'_>],
    journal: &[Attempt],
    now: DateTime,
) -> Result<OnePatch> {
    let id = &entry.id;
    let name_of = |step: &StepInEffect<'_>| match step {
        StepInEffect::WithImages(step) => timeline::present_name(step, journal),
        StepInEffect::WithoutImages(attempt) => attempt.id(),
    };
    // What came before the patch was last reverted for good is no part of it.
    let is_revert = |attempt: &&Attempt| {
        attempt.id() == *id
            && attempt.undoes.is_none()
            && !attempt.then_up
            && matches!(attempt.direction, Direction::Down | Direction::Forget)
    };
    let reverted_at = journal.iter().rfind(is_revert).map(|attempt| attempt.started_at);
    let own: Vec<&StepInEffect<'_>> = standing
        .iter()
        .filter(|step| name_of(step) == *id && Some(step.started_at()) > reverted_at)
        .collect();
    let steps = own.iter().map(|step| timeline::with_images(step, now)).collect::<Result<Vec<_>>>();
    let steps = steps.map_err(|refusal| {
        refusal.with_hint(format!("`miri patch remove {}` runs its down()", id.as_arguments()))
    })?;
    if steps.is_empty() && !entry.is_queued() {
        return Err(Error::input(format!("{id} has written nothing that can be undone"))
            .with_hint("`miri undo --list` shows what can"));
    }

    let since = steps.last().map_or(now, |first| first.started_at);
    let footprint = footprint_of(input, id);
    let follows = |other: &ScriptId| {
        let names_it = input
            .history
            .member(other)
            .is_some_and(|(_, member)| member.depends_on().iter().any(|name| id.is_named(name)));
        other != id && (names_it || must_follow(&footprint, &footprint_of(input, other)))
    };
    let later = standing.iter().filter(|step| step.started_at() > since && name_of(step) != *id);
    let mut blockers: Vec<String> = vec![];
    for step in later {
        let other = name_of(step);
        let blocker = match step {
            StepInEffect::WithImages(step) if !step.work.is_script() => step
                .places
                .iter()
                .any(|place| constrains(place, &footprint))
                .then(|| format!("{}, which constrains its fields", timeline::outline(step))),
            _ if input.history.is_applied(&other) => {
                follows(&other).then(|| format!("{other}: `miri undo {}`", other.as_argument()))
            }
            // No footprint is stored of hooks, init scripts and reverted patches, so their collections decide.
            StepInEffect::WithImages(step) => step
                .places
                .iter()
                .any(|place| is_written(place, &footprint))
                .then(|| format!("{other}, which wrote to its collection")),
            StepInEffect::WithoutImages(_) => {
                (!other.kind().is_hook()).then(|| format!("{other}, which kept no images"))
            }
        };
        blockers.extend(blocker.filter(|blocker| !blockers.contains(blocker)));
    }
    if !blockers.is_empty() {
        return Err(Error::input(format!(
            "{id} cannot be undone by itself, since later steps have used its fields. These must go first:"
        ))
        .with_details(blockers)
        .with_hint("a plain `miri undo` takes back whole runs, newest first"));
    }

    let own_order = order_of(entry);
    let never_ran = |other: &&ScriptEntry| match other.queue_place() {
        Some(place) => !place.has_begun,
        None => other.record().is_some_and(|record| record.origin() == Origin::NotNeeded),
    };
    let is_taken_along =
        |other: &&ScriptEntry| other.id == *id || (order_of(other) > own_order && follows(&other.id));
    let forgotten =
        input.entries.iter().filter(never_ran).filter(is_taken_along).map(|other| other.id.clone());
    Ok(OnePatch { steps, forgotten: forgotten.collect() })
}

fn order_of(entry: &ScriptEntry) -> Option<i64> {
    entry.queue_place().map(|place| place.order).or(entry.record().map(|record| record.first_order()))
}

fn footprint_of(input: &PlanInput, id: &ScriptId) -> Footprint {
    let is_readable = input.history.member(id).is_some_and(|(_, member)| member.script.is_some());
    let mut footprint = if is_readable { input.history.footprint(id) } else { Footprint::anything() };
    footprint.0.iter_mut().for_each(|touch| _ = touch.reads.remove("_id"));
    footprint
}

fn namespace_of(place: &TouchedCollection) -> Namespace {
    let collection = place.before.as_ref().map_or(&place.name, |before| &before.name).clone();
    Namespace { database: place.database.clone(), collection }
}

fn is_written(place: &TouchedCollection, patch: &Footprint) -> bool {
    patch.writes().any(|touch| touch.at.may_be(&namespace_of(place)))
}

/// Whether the step has added a unique index or a validator that may reject the old values.
fn constrains(place: &TouchedCollection, patch: &Footprint) -> bool {
    let constraints = |collection: &Option<Collection>| -> Vec<Document> {
        let indexes = collection
            .iter()
            .flat_map(|collection| &collection.indexes)
            .filter(|index| index.contains_key("unique"));
        let validator = collection.as_ref().and_then(|collection| enforced_validator(&collection.options));
        indexes.filter_map(|index| index.get_document("key").ok()).chain(validator).cloned().collect()
    };
    let old = constraints(&place.before);
    let checked: Fields =
        constraints(&place.after).iter().filter(|new| !old.contains(new)).flat_map(fields_of).collect();
    patch.writes().any(|touch| touch.at.may_be(&namespace_of(place)) && may_share(&checked, &touch.changes()))
}
