//! Moves documents between collections, streamed.

use futures_util::{Stream, StreamExt, TryStreamExt};
use mongodb::{
    Collection, Cursor,
    bson::{Document, RawDocumentBuf, doc},
    error::{Error, ErrorKind, Result},
};

use crate::model::values::as_stored;

pub type RawCollection = Collection<RawDocumentBuf>;

/// The number of documents in each reply, which would otherwise hold up to 16 MB.
pub const BATCH: u32 = 500;
const BATCH_BYTES: usize = 1 << 20;
const DUPLICATE_KEY: i32 = 11000;

pub async fn all(from: &RawCollection, to: &RawCollection, is_validated: bool) -> Result<()> {
    pour(from.find(doc! {}).batch_size(BATCH).await?, to, is_validated).await
}

/// Inserts the cursor's documents into `to`, skipping those that it already has. With `is_validated` it
/// bypasses the validator, which old documents need not satisfy.
pub async fn pour(mut cursor: Cursor<RawDocumentBuf>, to: &RawCollection, is_validated: bool) -> Result<()> {
    let (mut batch, mut bytes) = (vec![], 0);
    loop {
        let next = cursor.try_next().await?;
        if !batch.is_empty() && (next.is_none() || bytes >= BATCH_BYTES) {
            let inserted =
                to.insert_many(&batch).ordered(false).bypass_document_validation(is_validated).await;
            inserted.map(drop).or_else(forgive_duplicates)?;
            batch.clear();
            bytes = 0;
        }
        let Some(document) = next else { return Ok(()) };
        bytes += document.as_bytes().len();
        batch.push(document);
    }
}

fn forgive_duplicates(cause: Error) -> Result<()> {
    let ErrorKind::InsertMany(failure) = &*cause.kind else { return Err(cause) };
    // The server's message is replaced, since it would quote a document.
    match failure.write_errors.iter().flatten().find(|error| error.code != DUPLICATE_KEY) {
        Some(error) => {
            let refusal = doc! { "code": error.code, "errmsg": "the scratch server refused documents" };
            Err(ErrorKind::Command(mongodb::bson::from_document(refusal)?).into())
        }
        None => Ok(()),
    }
}

pub async fn read(
    collection: &RawCollection,
    filter: Document,
) -> Result<impl Stream<Item = Result<Document>> + Unpin + use<>> {
    Ok(collection.find(filter).batch_size(BATCH + 1).await?.map(|raw| Ok(as_stored(raw?)?)))
}
