//! What a background runner shares with other machines: the operator's pace, a deploy's request that it stop, and its
//! own progress. All are documents of the lock's collection.

use futures_util::TryStreamExt;
use mongodb::{
    bson::{self, Document, doc},
    options::{ReturnDocument, UpdateOptions, WriteConcern},
};

use super::{Lane, Store, along_ids};
use crate::{
    connect::patiently,
    error::Result,
    model::stored::{BackgroundPace, BackgroundProgress},
};

const PACE_ID: &str = "pace";

/// What a runner has to obey.
#[derive(Clone, Copy, Default)]
pub struct Orders {
    pub pace: BackgroundPace,
    /// A run holds the deploys' lock.
    pub is_deploying: bool,
    /// That run needs the queue for itself.
    pub deploy_needs_queue: bool,
}

pub async fn orders(store: &Store) -> Result<Orders> {
    let deploying = doc! { "_id": Lane::Deploy.id(), "$expr": { "$lt": ["$$NOW", "$expiresAt"] } };
    let filter = doc! { "$or": [{ "_id": PACE_ID }, deploying] };
    let found =
        patiently(|| async { store.lock.find(filter.clone()).hint(along_ids()).await?.try_collect().await });
    let (paces, deploys): (Vec<Document>, Vec<Document>) =
        Vec::into_iter(found.await?).partition(|document: &Document| document.get_str("_id") == Ok(PACE_ID));
    Ok(Orders {
        pace: read(paces.into_iter().next()),
        is_deploying: !deploys.is_empty(),
        deploy_needs_queue: deploys.iter().any(|lock| lock.get_bool("needsQueue") == Ok(true)),
    })
}

fn read<T: serde::de::DeserializeOwned + Default>(document: Option<Document>) -> T {
    document.and_then(|document| bson::from_document(document).ok()).unwrap_or_default()
}

/// Sets these fields of the pace, and returns all of it.
pub async fn change_pace(store: &Store, fields: Document) -> Result<BackgroundPace> {
    let change = || {
        let changed = store.lock.find_one_and_update(doc! { "_id": PACE_ID }, doc! { "$set": &fields });
        // A pause is most needed when the secondaries lag, so it does not wait for them.
        changed
            .upsert(true)
            .write_concern(WriteConcern::nodes(1))
            .return_document(ReturnDocument::After)
            .into_future()
    };
    Ok(read(patiently(change).await?))
}

/// Forgets the operator's rate, which was meant for the patches that are now done.
pub async fn forget_rate(store: &Store) -> Result<()> {
    patiently(|| store.lock.delete_one(doc! { "_id": PACE_ID, "isPaused": false }).into_future()).await?;
    Ok(())
}

/// Asks the runner to stop. The request ends with the lock of `run`.
pub async fn ask_for_queue(store: &Store, run: &str) -> Result<()> {
    let own = doc! { "_id": Lane::Deploy.id(), "run": run };
    patiently(|| store.lock.update_one(own.clone(), doc! { "$set": { "needsQueue": true } }).into_future())
        .await?;
    Ok(())
}

/// Stores the progress with the lease of `run`. A failure is ignored, since only `status` reads it.
pub async fn store_progress(store: &Store, run: &str, progress: &BackgroundProgress) {
    let change = doc! { "$set": { "progress": bson::to_bson(progress).unwrap_or_default() } };
    let options = UpdateOptions::builder().write_concern(WriteConcern::nodes(1)).build();
    let _ = store
        .lock
        .update_one(doc! { "_id": Lane::Background.id(), "run": run }, change)
        .with_options(options)
        .await;
}

pub async fn progress(store: &Store) -> Result<Option<BackgroundProgress>> {
    let lease = store.lock.find_one(doc! { "_id": Lane::Background.id() }).await?;
    Ok(lease
        .and_then(|lease| lease.get_document("progress").ok().cloned())
        .map(|progress| read(Some(progress))))
}
