//! Pure: what the undos of later steps mean for an earlier one.

use std::collections::HashMap;

use super::documents::PathsById;
use crate::model::stored::{TouchedCollection, UndoRecord, Unrestored};

pub struct LaterUndos {
    /// All that have images, as their undos have left them.
    steps: Vec<UndoRecord>,
    /// By collection, what this command has found written back by the application.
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

    /// Those in the database of `place`, of the steps after `step`.
    fn places<'a>(
        &'a self,
        step: &'a UndoRecord,
        place: &'a TouchedCollection,
    ) -> impl Iterator<Item = &'a TouchedCollection> {
        let later =
            self.steps.iter().filter(|other| (other.started_at, other.key) > (step.started_at, step.key));
        later.flat_map(|other| &other.places).filter(|other| other.database == place.database)
    }

    /// Documents that return late must go through the earlier steps too.
    pub(super) fn unrestored(&self, step: &UndoRecord, place: &TouchedCollection) -> Unrestored {
        let continues =
            |later: &&TouchedCollection| later.before.as_ref().is_some_and(|found| found.name == place.name);
        let debts = self.places(step, place).filter(continues).map(|later| later.unrestored);
        debts.max().filter(|_| !place.is_dropped).unwrap_or_default()
    }

    /// Whether the collection lives on in a copy, so that its UUID leads to a leftover.
    pub(super) fn was_copied(&self, step: &UndoRecord, place: &TouchedCollection) -> bool {
        self.places(step, place).any(|later| later.was_copied && later.uuid() == place.uuid())
    }

    /// Whether this step or a later one made the collection of that name, which has stayed for the application's documents.
    pub(super) fn is_successor(&self, step: &UndoRecord, place: &TouchedCollection, name: &str) -> bool {
        let own = step.places.iter().filter(|own| own.database == place.database);
        own.chain(self.places(step, place)).any(|made| made.has_stayed && made.name == name)
    }
}
