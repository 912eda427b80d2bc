//! The collections of the scratch server at one moment.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::copy::RawCollection;
use crate::{
    definitions::schema,
    model::{
        Collection,
        footprint::Namespace,
        values::{comparable, inline, sorted, to_json},
    },
};

pub const COLLECTION: &str = "the collection";

pub type ScratchSnapshot = BTreeMap<Namespace, CollectionSnapshot>;

/// One collection or view.
#[derive(Clone)]
pub struct CollectionSnapshot {
    pub collection: Collection,

    /// The `dbHash` of the documents. The server has none for some kinds of collection.
    pub hash: Option<String>,
    /// The collection itself, or a copy, which snapshots share while it does not change.
    pub documents: Arc<RawCollection>,
}

impl CollectionSnapshot {
    pub fn has_documents_of(&self, other: &Self) -> bool {
        self.hash.is_some() && self.hash == other.hash
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.has_documents_of(other) && self.definitions() == other.definitions()
    }

    /// The collection's options and indexes, as texts that are equal for equal definitions.
    pub fn definitions(&self) -> BTreeSet<String> {
        let itself = if self.collection.is_view() { "the view" } else { COLLECTION };
        let options = schema::without_defaults(&self.collection.options).into_iter();
        let options = options.map(|(option, value)| format!("{option} {}", inline(&to_json(&value))));
        let indexes = self.collection.indexes.iter().cloned().map(|mut spec| {
            spec.remove("v");
            spec.remove("background");
            format!("index {}", comparable(&sorted(&spec).into()))
        });
        options.chain(indexes).chain([itself.to_owned()]).collect()
    }
}
