//! Tracks how the undos of later steps affect the undo of an earlier step. It does no I/O.

use std::collections::HashMap;

use super::documents::PathsById;
use crate::model::stored::{TouchedCollection, UndoRecord, Unrestored};

pub struct LaterUndos {
    /// All steps that have images, each as its undo has left it.
    steps: Vec<UndoRecord>,
    /// The paths that this command found the application to have set back to their old values, by collection.
    pub(super) written_back: HashMap<String, PathsById>,
}

impl LaterUndos {
    pub fn among(steps: Vec<UndoRecord>) -> Self {
        Self { steps, written_back: HashMap::new() }
    }

    pub fn follow(&mut self, undone: &UndoRecord) {
        self.steps.iter_mut().filter(|step| step.key == undone.key).for_each(|step| step.clone_from(undone));
    }

    /// The step as the undo has left it so far.
    pub fn current(&self, planned: &UndoRecord) -> UndoRecord {
        self.steps.iter().find(|step| step.key == planned.key).unwrap_or(planned).clone()
    }

    /// The collections in the database of `place` that the steps after `step` touched.
    fn places<'a>(
        &'a self,
        step: &'a UndoRecord,
        place: &'a TouchedCollection,
    ) -> impl Iterator<Item = &'a TouchedCollection> {
        let later =
            self.steps.iter().filter(|other| (other.started_at, other.key) > (step.started_at, step.key));
        later.flat_map(|other| &other.places).filter(|other| other.database == place.database)
    }

    /// What the undos of later steps could not restore in this collection. Once that is restored, `step` must
    /// be undone on it too.
    pub(super) fn unrestored(&self, step: &UndoRecord, place: &TouchedCollection) -> Unrestored {
        let continues =
            |later: &&TouchedCollection| later.before.as_ref().is_some_and(|found| found.name == place.name);
        let debts = self.places(step, place).filter(continues).map(|later| later.unrestored);
        debts.max().filter(|_| !place.is_dropped).unwrap_or_default()
    }

    /// Whether a later undo copied the documents to another collection, so that the UUID leads to a leftover.
    pub(super) fn was_copied(&self, step: &UndoRecord, place: &TouchedCollection) -> bool {
        self.places(step, place).any(|later| later.was_copied && later.uuid() == place.uuid())
    }

    /// Whether this step or a later one created the collection `name`, and its undo kept it because the
    /// application had written to it.
    pub(super) fn is_successor(&self, step: &UndoRecord, place: &TouchedCollection, name: &str) -> bool {
        let own = step.places.iter().filter(|own| own.database == place.database);
        own.chain(self.places(step, place)).any(|made| made.has_stayed && made.name == name)
    }
}
