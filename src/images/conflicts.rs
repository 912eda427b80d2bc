//! Counts and describes what an undo leaves as it is.

use serde::Serialize;

use super::{definitions::Refusal, merge::Changed, raw::RawValue};
use crate::model::{stored::TouchedCollection, values::to_json};

/// Something that an undo leaves as it is now.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub struct Conflict {
    /// The step that was being undone.
    pub step: String,
    /// The collection in which the conflict is.
    pub collection: String,
    /// The document's `_id` in Extended JSON. It is `None` for the collection itself, one of its options or an index.
    pub id: Option<serde_json::Value>,
    /// The field, option or index. It is `None` for a whole document or collection.
    pub field: Option<String>,
    /// Why the undo did not restore it.
    pub reason: String,
    /// The value before the step, if there was one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub before: Option<serde_json::Value>,
    /// The value now, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub now: Option<serde_json::Value>,
}

/// The counts of restored documents and of conflicts in the undo of one step.
#[derive(Clone, Default)]
pub struct Tally {
    step: String,
    most_listed: usize,
    pub restored: u64,
    pub unverified: u64,
    pub conflicts: u64,
    /// Whether any conflict is about a collection, an index or an option, and not a document.
    pub has_refusals: bool,
    pub listed: Vec<Conflict>,
}

fn shown(value: &RawValue) -> serde_json::Value {
    value.to_bson().map_or("(unreadable)".into(), |value| to_json(&value))
}

impl Tally {
    /// `step` names the step that is undone. Only the first `most_listed` conflicts are described.
    pub fn new(step: String, most_listed: usize) -> Self {
        Self { step, most_listed, ..Self::default() }
    }

    /// The same tally with nothing counted.
    pub(super) fn emptied(&self) -> Self {
        Self::new(self.step.clone(), self.most_listed)
    }

    pub(super) fn refused(&mut self, place: &TouchedCollection, refusals: Vec<Refusal>) {
        for (what, reason) in refusals {
            self.has_refusals = true;
            self.conflict(place, |conflict| Conflict {
                field: Some(what).filter(|what| !what.is_empty()),
                reason,
                ..conflict
            });
        }
    }

    pub(super) fn kept(
        &mut self,
        place: &TouchedCollection,
        id: &RawValue,
        Changed { path, old, now }: Changed,
        refusal: Option<String>,
    ) {
        let reason = refusal.map_or_else(
            || match (path.is_empty(), &old) {
                (true, None) => "the step inserted it, and it has been edited since".into(),
                (true, Some(_)) => "the step deleted it, and its _id is in use again".into(),
                (false, _) => "it has changed since".into(),
            },
            |why| format!("the server refused its old values: {why}"),
        );
        self.conflict(place, |conflict| Conflict {
            id: Some(shown(id)),
            field: Some(path).filter(|path| !path.is_empty()),
            reason,
            before: old.as_ref().map(shown),
            now: now.as_ref().map(shown),
            ..conflict
        });
    }

    pub(super) fn ambiguous(&mut self, place: &TouchedCollection, id: &RawValue) {
        let reason = "several shards have a document with this _id, so none was touched".into();
        self.conflict(place, |conflict| Conflict { id: Some(shown(id)), reason, ..conflict });
    }

    fn conflict(&mut self, place: &TouchedCollection, fill: impl FnOnce(Conflict) -> Conflict) {
        self.conflicts += 1;
        if self.listed.len() < self.most_listed {
            let (step, collection) = (self.step.clone(), place.label());
            let (id, field, reason, before, now) = Default::default();
            self.listed.push(fill(Conflict { step, collection, id, field, reason, before, now }));
        }
    }
}
