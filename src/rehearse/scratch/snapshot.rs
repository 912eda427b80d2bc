//! The collections of the scratch server at one moment.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use mongodb::bson::Document;

use super::copy::Documents;
use crate::{
    catalog::{
        Collection, schema,
        values::{comparable, inline, sorted, to_json},
    },
    footprint::Namespace,
};

pub const COLLECTION: &str = "the collection";

pub type Snapshot = BTreeMap<Namespace, State>;

/// One collection or view.
#[derive(Clone)]
pub struct State {
    pub collection: Collection,
    pub indexes: Vec<Document>,
    /// Of the documents. The server has none for some kinds of collection.
    pub hash: Option<String>,
    /// The collection itself, or a copy, which snapshots share while it does not change.
    pub documents: Arc<Documents>,
}

impl State {
    pub fn has_documents_of(&self, other: &Self) -> bool {
        self.hash.is_some() && self.hash == other.hash
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.has_documents_of(other) && self.definitions() == other.definitions()
    }

    pub fn is_time_series(&self) -> bool {
        self.collection.options.contains_key("timeseries")
    }

    /// In words that are equal for equal definitions.
    pub fn definitions(&self) -> BTreeSet<String> {
        let itself = if self.collection.is_view { "the view" } else { COLLECTION };
        let options = schema::without_defaults(&self.collection.options).into_iter();
        let options = options.map(|(option, value)| format!("{option} {}", inline(&to_json(&value))));
        let indexes = self.indexes.iter().cloned().map(|mut spec| {
            spec.remove("v");
            spec.remove("background");
            format!("index {}", comparable(&sorted(&spec).into()))
        });
        options.chain(indexes).chain([itself.to_owned()]).collect()
    }
}
