//! The values within the sample's documents, by dotted path.

use futures_util::TryStreamExt;
use mongodb::bson::{Bson, Document, doc};

use crate::{
    error::Result,
    scratch::{CollectionSnapshot, copy},
};

/// Visits every value of every document with its path. The items of an array have the array's path.
pub async fn each_value(state: &CollectionSnapshot, mut visit: impl FnMut(&str, &Bson)) -> Result<()> {
    let mut documents = copy::read(&state.documents, doc! {}).await?;
    while let Some(document) = documents.try_next().await? {
        within("", &document, &mut visit);
    }
    Ok(())
}

fn within(prefix: &str, document: &Document, visit: &mut impl FnMut(&str, &Bson)) {
    for (field, value) in document {
        let path = format!("{prefix}{field}");
        for value in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
            visit(&path, value);
            if let Bson::Document(inner) = value {
                within(&format!("{path}."), inner, visit);
            }
        }
    }
}
