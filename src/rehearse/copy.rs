//! Copies collections between databases, streamed.

use futures_util::TryStreamExt;
use mongodb::{
    Database,
    bson::{Document, RawDocumentBuf, doc},
    error::ErrorKind,
};

use crate::{
    catalog::{self, Collection, indexes},
    error::{Error, Result},
    event::Event,
    run::Session,
};

const BATCH_BYTES: usize = 4 << 20;
const DUPLICATE_KEY: i32 = 11000;

/// Returns how many collections and documents were copied, miri's own aside.
pub async fn sample(target: &Session, scratch: &Session, size: u64) -> Result<(usize, u64)> {
    let (store, mut copied) = (&target.store, (0, 0));
    for (name, collection) in catalog::collections(&store.database).await? {
        // The plan must be the real one, so state is copied whole.
        let is_state = [
            store.records.name(),
            store.journal.name(),
            store.checkpoints.name(),
            store.projects.name(),
            &target.context.settings.changelog_collection,
        ]
        .contains(&name.as_str());
        if is_state || !store.owns(&name) {
            target.context.emit(Event::Started(format!("copying {name}")));
            let documents = self::collection(
                &store.database,
                &scratch.store.database,
                &name,
                &collection,
                if is_state { 0 } else { size },
            )
            .await;
            let documents = documents.map_err(|error| error.within(format!("cannot copy {name}")))?;
            copied = if is_state { copied } else { (copied.0 + 1, copied.1 + documents) };
        }
    }
    Ok(copied)
}

/// With its options and indexes, and `sample` documents or, for 0, all.
pub async fn collection(
    from: &Database,
    to: &Database,
    name: &str,
    collection: &Collection,
    sample: u64,
) -> Result<u64> {
    let mut create = doc! { "create": name };
    let is_time_series = collection.options.contains_key("timeseries");
    create.extend(
        collection
            .options
            .clone()
            .into_iter()
            .filter(|(option, _)| !(is_time_series && option == "clusteredIndex")),
    );
    to.run_command(create).await?;
    if collection.is_view {
        return Ok(0);
    }
    let source = from.collection::<RawDocumentBuf>(name);
    let mut cursor =
        match sample > 0 && source.estimated_document_count().await.map_or(true, |all| all > sample) {
            true => {
                source
                    .aggregate([doc! { "$sample": { "size": sample as i64 } }])
                    .allow_disk_use(true)
                    .with_type()
                    .await?
            }
            false => source.find(doc! {}).await?,
        };
    let (mut batch, mut bytes, mut copied) = (vec![], 0, 0);
    loop {
        let next = cursor.try_next().await?;
        if !batch.is_empty() && (next.is_none() || bytes >= BATCH_BYTES) {
            copied +=
                insert(to, name, std::mem::take(&mut batch), collection.options.contains_key("validator"))
                    .await?;
            bytes = 0;
        }
        let Some(document) = next else { break };
        bytes += document.as_bytes().len();
        batch.push(document);
    }
    let specs: Vec<Document> = indexes::live::recreatable(from, name, collection).await?;
    if !specs.is_empty() {
        to.run_command(doc! { "createIndexes": name, "indexes": specs }).await?;
    }
    Ok(copied)
}

/// Old documents need not fit today's validator, and `$sample` may give a document twice.
async fn insert(to: &Database, name: &str, batch: Vec<RawDocumentBuf>, is_validated: bool) -> Result<u64> {
    let destination = to.collection::<RawDocumentBuf>(name);
    let Err(cause) =
        destination.insert_many(&batch).ordered(false).bypass_document_validation(is_validated).await
    else {
        return Ok(batch.len() as u64);
    };
    match &*cause.kind {
        ErrorKind::InsertMany(failure) => match failure.write_errors.as_deref() {
            Some(errors) if errors.iter().all(|error| error.code == DUPLICATE_KEY) => {
                Ok((batch.len() - errors.len()) as u64)
            }
            _ => Err(Error::database("the scratch server refused documents")),
        },
        _ => Err(cause.into()),
    }
}
