//! The list of steps that have before-images. The module `images` handles the images themselves.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use mongodb::bson::{self, Document, doc, oid::ObjectId};

use super::Store;
use crate::{
    connect::raw_commands,
    error::{Error, Result},
    model::{
        stored::{PackedPlace, SavedState, UndoRecord},
        values::integer,
    },
};

/// Up to this many collections, a change to one of them stores them all.
const FEW_PLACES: usize = 50;
/// This field holds the collections that have changed since the record was last stored whole, by their numbers.
const CHANGED_PLACES: &str = "changedPlaces";
/// An older miri does not read that field, and tells its user this gap instead.
const GAP_FOR_OLDER_MIRI: &str = "some of its many collections, which only a newer miri can restore";

/// Creates the collections of steps and of images with their TTL indexes, and returns the size of the images
/// in bytes.
pub async fn prepare(store: &Store) -> Result<u64> {
    let expiring = |collection: &str, field: &str| {
        let index = doc! { "key": { field: 1 }, "name": "expiry", "expireAfterSeconds": 0 };
        raw_commands::change_patiently(
            &store.database,
            doc! { "createIndexes": collection, "indexes": [index] },
        )
    };
    tokio::try_join!(expiring(store.undo.name(), "expiresAt"), expiring(store.images.name(), "x"))
        .map_err(|cause| Error::from(cause).within("cannot keep images for undo"))?;
    bytes_in_use(store).await
}

pub async fn bytes_in_use(store: &Store) -> Result<u64> {
    let sum = doc! { "$group": { "_id": null, "bytes": { "$sum": "$bytes" } } };
    let total = store.undo.aggregate([sum]).hint(super::along_ids()).await?.try_next().await?;
    Ok(total.and_then(|total| integer(&total, "bytes")).unwrap_or_default() as u64)
}

/// The steps that have images, oldest first and without their `state` field.
pub async fn list(store: &Store) -> Result<Vec<UndoRecord>> {
    let found =
        store.undo.find(doc! {}).projection(doc! { "state": 0 }).sort(doc! { "startedAt": 1, "_id": 1 });
    found.await?.try_collect::<Vec<_>>().await?.into_iter().map(|step| read(store, step)).collect()
}

pub async fn state(store: &Store, key: ObjectId) -> Result<SavedState> {
    let step = store.undo.find_one(doc! { "_id": key }).await?;
    let step = step.ok_or_else(|| Error::input("the step's images have just expired"))?;
    Ok(read(store, step)?.state)
}

fn read(store: &Store, mut stored: Document) -> Result<UndoRecord> {
    let unreadable = |cause: bson::de::Error| {
        Error::database(format!("cannot read an entry of {}: {cause}", store.undo.name()))
            .with_hint("a newer miri may have written it; upgrade miri")
    };
    let changed = stored.remove(CHANGED_PLACES).unwrap_or(doc! {}.into());
    let changed: BTreeMap<String, PackedPlace> = bson::from_bson(changed).map_err(unreadable)?;
    let mut step: UndoRecord = bson::from_document(stored).map_err(unreadable)?;
    for (number, PackedPlace(place)) in
        changed.into_iter().filter_map(|(number, place)| Some((number.parse::<u16>().ok()?, place)))
    {
        step.places.resize(step.places.len().max(usize::from(number) + 1), <_>::default());
        step.places[usize::from(number)] = place;
    }
    step.gaps.retain(|gap| gap != GAP_FOR_OLDER_MIRI);
    Ok(step)
}

/// Stores a change to the step's collection `number`, at a cost that does not grow with the other collections.
pub async fn write_place(store: &Store, step: &UndoRecord, number: usize) -> Result<()> {
    let Some(place) =
        step.places.get(number).filter(|_| (FEW_PLACES..=u16::MAX.into()).contains(&step.places.len()))
    else {
        return write(store, step, false).await;
    };
    let place =
        bson::to_bson(&PackedPlace(place.clone())).map_err(|cause| Error::database(cause.to_string()))?;
    let change = doc! { "$set": { format!("{CHANGED_PLACES}.{number}"): place }, "$addToSet": { "gaps": GAP_FOR_OLDER_MIRI } };
    crate::connect::patiently(|| {
        store.undo.update_one(doc! { "_id": step.key }, change.clone()).into_future()
    })
    .await?;
    Ok(())
}

/// Stores the step. Its `state` field is written only the first time, when `is_new` is set.
pub async fn write(store: &Store, step: &UndoRecord, is_new: bool) -> Result<()> {
    let mut fields = bson::to_document(step).map_err(|cause| Error::database(cause.to_string()))?;
    fields.remove("_id");
    if !is_new {
        fields.remove("state");
    }
    let write = || {
        store
            .undo
            .update_one(doc! { "_id": step.key }, doc! { "$set": &fields, "$unset": { CHANGED_PLACES: 1 } })
            .upsert(is_new)
    };
    crate::connect::patiently(|| write().into_future()).await?;
    Ok(())
}
