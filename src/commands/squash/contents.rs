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

/// The contents of a database, by the name of each collection or view.
pub type DatabaseContents = BTreeMap<String, Content>;

#[derive(Clone, Default)]
pub struct Content {
    pub collection: Collection,
    /// The options and indexes, as texts that are equal for equal definitions.
    pub definitions: BTreeSet<String>,
    /// The documents, in natural order.
    pub documents: Vec<Document>,
    /// Whether some documents fail the validator, and so must be inserted before it is set.
    pub breaks_validator: bool,
}

pub async fn take(scratch: &Scratch) -> Result<DatabaseContents> {
    let mut contents = DatabaseContents::new();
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
        contents.insert(at.to_string(), content);
    }
    Ok(contents)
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

/// A text that is equal only for values with the same types, contents and order of fields.
pub fn exactly(value: &Bson) -> String {
    // Extended JSON would not tell a Long from a sub-document that looks like one.
    STANDARD.encode(mongodb::bson::to_vec(&doc! { "value": value }).unwrap_or_default())
}
