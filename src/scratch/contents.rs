//! A snapshot that is small enough to be held in memory.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::TryStreamExt;
use mongodb::bson::{Document, doc};

use super::{Scratch, compare::CollectionChange, copy};
use crate::{
    error::Result,
    model::{footprint::Namespace, values::comparable},
    text::Mask,
};

#[derive(Clone, Default)]
pub struct Contents(pub BTreeMap<Namespace, CollectionContents>);

#[derive(Clone, Default)]
pub struct CollectionContents {
    /// A view has none here.
    pub documents: Vec<Document>,
    /// Its options and indexes, as `CollectionSnapshot::definitions` has them.
    pub definitions: BTreeSet<String>,
}

impl Contents {
    pub async fn read(scratch: &Scratch) -> Result<Self> {
        let mut contents = Self::default();
        for (at, state) in scratch.live().await? {
            let documents = match state.collection.is_view() {
                true => vec![],
                false => copy::read(&state.documents, doc! {}).await?.try_collect().await?,
            };
            contents.0.insert(at, CollectionContents { documents, definitions: state.definitions() });
        }
        Ok(contents)
    }

    pub fn documents(&self, at: &Namespace) -> &[Document] {
        self.0.get(at).map_or(&[], |collection| &collection.documents)
    }

    /// As `compare::changes`, without the empty collections that are new.
    pub fn changes_to(&self, later: &Self, mask: &Mask) -> Vec<CollectionChange> {
        let none = CollectionContents::default();
        let each = self.0.keys().chain(later.0.keys()).collect::<BTreeSet<_>>().into_iter().map(|at| {
            let [old, new] = [self, later].map(|contents| contents.0.get(at).unwrap_or(&none));
            let mut change = CollectionChange::of_definitions(at, &old.definitions, &new.definitions);
            pairs(&old.documents, &new.documents)
                .into_iter()
                .for_each(|(old, new)| change.note(old, new, Some(mask)));
            change
        });
        each.filter(|change| {
            (change.documents() > 0 || !change.definitions.is_empty()) && !change.is_new_and_empty()
        })
        .collect()
    }
}

/// Each document of either list, with the one that has the same `_id` in the other.
pub fn pairs<'a>(
    old: &'a [Document],
    new: &'a [Document],
) -> Vec<(Option<&'a Document>, Option<&'a Document>)> {
    let mut by_id = BTreeMap::<_, (Option<&Document>, Option<&Document>)>::new();
    old.iter().for_each(|document| {
        by_id.entry(document.get("_id").map(comparable)).or_default().0 = Some(document)
    });
    new.iter().for_each(|document| {
        by_id.entry(document.get("_id").map(comparable)).or_default().1 = Some(document)
    });
    by_id.into_values().collect()
}
