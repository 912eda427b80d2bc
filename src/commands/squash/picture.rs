//! All that a database holds at one moment, in memory. It is as large as the seeds are.

use std::collections::{BTreeMap, BTreeSet};

use base64::{Engine, engine::general_purpose::STANDARD};
use futures_util::TryStreamExt;
use mongodb::bson::{Bson, Document, doc};

use crate::{
    error::Result,
    model::Collection,
    scratch::{Scratch, copy},
};

/// By collection or view.
pub type Picture = BTreeMap<String, Content>;

#[derive(Clone, Default)]
pub struct Content {
    pub collection: Collection,
    /// The options and indexes, in words that are equal for equal ones.
    pub definitions: BTreeSet<String>,
    /// In natural order.
    pub documents: Vec<Document>,
    /// Some documents are older than the validator, and could not be inserted under it.
    pub breaks_validator: bool,
}

pub async fn take(scratch: &Scratch) -> Result<Picture> {
    let mut picture = Picture::new();
    for (at, state) in scratch.live().await? {
        let mut content =
            Content { definitions: state.definitions(), collection: state.collection, ..Content::default() };
        if !content.collection.is_view() {
            content.documents = copy::read(&state.documents, doc! {}).await?.try_collect().await?;
        }
        if let Some(rules) =
            content.collection.options.get_document("validator").ok().filter(|rules| !rules.is_empty())
        {
            content.breaks_validator = state.documents.find_one(doc! { "$nor": [rules] }).await?.is_some();
        }
        picture.insert(at.to_string(), content);
    }
    Ok(picture)
}

/// The values within `value` that are neither documents nor arrays.
pub fn leaves(value: &Bson) -> impl Iterator<Item = &Bson> {
    let mut pending = vec![value];
    std::iter::from_fn(move || {
        loop {
            match pending.pop()? {
                Bson::Document(fields) => pending.extend(fields.values()),
                Bson::Array(items) => pending.extend(items),
                leaf => return Some(leaf),
            }
        }
    })
}

/// Equal for equal values of equal types, with their fields in the same order.
pub fn exactly(value: &Bson) -> String {
    // Extended JSON would not tell a Long from a sub-document that looks like one.
    STANDARD.encode(mongodb::bson::to_vec(&doc! { "value": value }).unwrap_or_default())
}
