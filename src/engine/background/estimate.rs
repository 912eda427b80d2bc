//! Estimates the size of a background patch's images, so that `undoLimit` does not stop it hours into its work.

use futures_util::TryStreamExt;
use indicatif::DecimalBytes;
use mongodb::bson::{Document, doc};

use crate::{
    engine::{Session, evidence::queries},
    error::{Error, Result},
    model::{
        footprint::{ANY, CollectionUse, Effect},
        values::number,
    },
    script::Script,
    state::undo_records,
};

const SAMPLE: i32 = 200;

/// The bytes of an image's key, expiry and paths, and of new values that no document has yet.
const OVERHEAD: f64 = 190.0;

/// Fails if the images for `documents` documents would probably pass `undoLimit`.
pub async fn require_room(session: &Session, script: &Script, documents: u64) -> Result<()> {
    let undo = session.context.settings.undo;
    if !undo.is_on || !script.may_keep_images {
        return Ok(());
    }
    let mut each: f64 = 0.0;
    for touch in
        script.effective_up(session.store.database.name()).writes().filter(|touch| touch.at.is_known())
    {
        each = each.max(bytes_for_each_document(session, touch).await);
    }
    let needed = (documents as f64 * (each + OVERHEAD)) as u64;
    let room = undo.limit.saturating_sub(undo_records::bytes_in_use(&session.store).await?);
    if needed <= room {
        return Ok(());
    }
    let (needed, room) = (DecimalBytes(needed), DecimalBytes(room));
    Err(Error::input(format!("{} would need about {needed} of images for undo, and `undoLimit` leaves {room}", script.id))
        .with_hint("raise `undoLimit`, delete old images with `miri undo --forget`, or pass --no-undo to `miri background run`"))
}

/// An image holds the changed top-level fields as they were and as they become, or a deleted document once.
async fn bytes_for_each_document(session: &Session, touch: &CollectionUse) -> f64 {
    let (changed, deletes) = (touch.changes(), touch.does(Effect::Deletes));
    let mut stages = vec![doc! { "$sample": { "size": SAMPLE } }];
    if !deletes && !changed.contains(ANY) {
        let tops = changed.iter().filter_map(|path| path.split('.').next()).chain(["_id"]);
        stages.push(doc! { "$project": tops.map(|name| (name.to_owned(), 1.into())).collect::<Document>() });
    }
    stages.push(doc! { "$group": { "_id": null, "bytes": { "$avg": { "$bsonSize": "$$ROOT" } } } });
    // Without a sample the limit still holds, though only once it is reached.
    let measured =
        async { queries::collection(session, &touch.at).aggregate(stages).await?.try_next().await }.await;
    let bytes = measured.ok().flatten().and_then(|found| number(found.get("bytes")?)).unwrap_or_default();
    if deletes { bytes } else { 2.0 * bytes }
}
