//! Reads the journal.

use futures_util::TryStreamExt;
use mongodb::bson::{self, Document, doc};

use super::{Store, along_ids};
use crate::{
    error::{Error, Result},
    model::stored::Attempt,
};

/// The entries that match `filter`, oldest first.
pub async fn find(store: &Store, filter: Document) -> Result<Vec<Attempt>> {
    read(store, filter, doc! {}).await
}

/// Like `find`, without the scripts' sources.
pub async fn find_without_sources(store: &Store, filter: Document) -> Result<Vec<Attempt>> {
    read(store, filter, doc! { "source": 0 }).await
}

/// The entries of all known kinds, without their large fields, such as the source and the output.
pub async fn outlines(store: &Store) -> Result<Vec<Attempt>> {
    let known =
        doc! { "direction": { "$in": ["up", "down", "record", "refresh", "move", "forget", "import"] } };
    read(store, known, doc! { "source": 0, "output": 0, "error": 0, "warnings": 0 }).await
}

pub async fn last_commit(store: &Store) -> Result<Option<String>> {
    let last = store
        .journal
        .find_one(doc! { "commit": { "$type": "string" } })
        .hint(along_ids())
        .sort(doc! { "startedAt": -1 })
        .await?;
    Ok(last.and_then(|entry| entry.get_str("commit").ok().map(String::from)))
}

async fn read(store: &Store, filter: Document, projection: Document) -> Result<Vec<Attempt>> {
    let mut found =
        store.journal.find(filter).hint(along_ids()).projection(projection).batch_size(100_000).await?;
    let read = |entry: Document| {
        let key = entry.get("_id").map(ToString::to_string).unwrap_or_default();
        bson::from_document::<Attempt>(entry).map_err(|cause| {
            Error::database(format!("cannot read the entry {key} of {}: {cause}", store.journal.name()))
                .with_hint("a newer miri may have written it; upgrade miri")
        })
    };
    let mut attempts = vec![];
    while let Some(entry) = found.try_next().await? {
        attempts.push(read(entry)?);
    }
    attempts.sort_unstable_by_key(|attempt| (attempt.started_at, attempt.key));
    Ok(attempts)
}

pub async fn open(store: &Store) -> Result<Vec<Attempt>> {
    find(store, doc! { "open": true }).await
}

/// Whether any patch is in the background queue.
pub async fn has_queue(store: &Store) -> Result<bool> {
    let queued = doc! { "open": true, "queue": { "$exists": true } };
    let find = || {
        store.journal.find_one(queued.clone()).hint(along_ids()).projection(doc! { "_id": 1 }).into_future()
    };
    Ok(crate::connect::patiently(find).await?.is_some())
}
