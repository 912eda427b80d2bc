//! Tracks the steps that have written data so far in the plan. The target says little about data that such a
//! step has changed.

use crate::model::footprint::{CollectionUse, Effect, Fields, Footprint, Namespace, may_share};

#[derive(Default)]
pub struct Writers(Vec<(String, Footprint)>);

impl Writers {
    pub fn add(&mut self, step: impl ToString, footprint: Footprint) {
        self.0.push((step.to_string(), footprint));
    }

    fn first(&self, at: &Namespace, does: impl Fn(&CollectionUse) -> bool) -> Option<&str> {
        let is_it =
            |footprint: &Footprint| footprint.writes().any(|touch| touch.at.may_be(at) && does(touch));
        self.0.iter().find(|(_, footprint)| is_it(footprint)).map(|(step, _)| step.as_str())
    }

    /// The first step that changes these fields, or that replaces the collection's documents.
    pub fn of_values(&self, at: &Namespace, fields: &Fields) -> Option<&str> {
        self.first(at, |touch| {
            may_share(&touch.changes(), fields)
                || touch.does(Effect::Arrives)
                || touch.does(Effect::Overwrites)
        })
    }

    /// Like `of_values`, but also finds a step that only inserts or deletes documents.
    pub fn of_documents(&self, at: &Namespace, fields: &Fields) -> Option<&str> {
        let adds_or_deletes =
            |touch: &CollectionUse| touch.effects.iter().any(|effect| *effect != Effect::Defines);
        self.of_values(at, fields).or(self.first(at, adds_or_deletes))
    }
}
