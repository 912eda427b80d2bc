//! Reads a step's images. Sorting by `_id` puts the images of one document together, oldest first.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use mongodb::{
    Cursor,
    bson::{Document, doc},
};

use super::{
    merge::{DocumentImages, Image},
    raw::{RawFields, RawValue},
};
use crate::{
    error::Result,
    model::{
        stored::{StepEnding, UndoRecord},
        values::integer,
    },
    plan::undo::timeline,
    state::Store,
};

fn within(step: &UndoRecord, places: std::ops::Range<usize>) -> Document {
    let bound = |place: usize| doc! { "s": step.key.to_hex(), "c": place as i32 };
    doc! { "$match": { "_id": { "$gte": bound(places.start), "$lt": bound(places.end) } } }
}

/// How many images the step has now, and their bytes.
pub async fn measure(store: &Store, step: &UndoRecord) -> Result<(i64, i64)> {
    let sums = doc! { "$group": { "_id": null, "count": { "$sum": 1 }, "bytes": { "$sum": { "$bsonSize": "$$ROOT" } } } };
    let sums = store.images.aggregate([within(step, 0..step.places.len()), sums]).await?.try_next().await?;
    let read = |field| sums.as_ref().and_then(|sums| integer(sums, field)).unwrap_or_default();
    Ok((read("count"), read("bytes")))
}

/// Fails if some of the step's images have expired. For a killed step, it fills in the counts that are
/// missing.
pub async fn examine(store: &Store, step: &mut UndoRecord) -> Result<()> {
    let (count, bytes) = measure(store, step).await?;
    if count < step.count {
        return Err(timeline::expired(step).with_hint("`miri rollback` runs down()"));
    }
    if step.ending == StepEnding::Unknown {
        step.bytes = bytes;
        for number in 0..step.places.len() {
            step.places[number].documents = count_documents(store, step, number).await?;
        }
    }
    Ok(())
}

async fn count_documents(store: &Store, step: &UndoRecord, place: usize) -> Result<i64> {
    let (mut cursor, mut count) = (ImageCursor::open(store, step, place, false).await?, 0);
    while cursor.next().await?.is_some() {
        count += 1;
    }
    Ok(count)
}

/// Reads a step's images of one collection, grouped by document.
pub struct ImageCursor {
    cursor: Cursor<Document>,
    /// The document whose images are being read, with the key of its `_id`.
    open: Option<(RawValue, DocumentImages)>,
    /// The after-images of the documents that come next, by the key of their `_id`.
    left: HashMap<RawValue, RawFields>,
}

impl ImageCursor {
    /// Without `values`, the images hold only `_id`s and field paths, so the users' data stays on the server.
    pub async fn open(store: &Store, step: &UndoRecord, place: usize, values: bool) -> Result<Self> {
        let mut stages = vec![within(step, place..place + 1), doc! { "$sort": { "_id": 1 } }];
        let emptied = |has_it: Document| doc! { "$cond": [has_it, { "$literal": {} }, "$$REMOVE"] };
        let outline = doc! { "p": 1, "e": emptied(doc! { "$or": ["$e"] }), "d": emptied(doc! { "$or": ["$d", "$raw"] }) };
        stages.extend((!values).then(|| doc! { "$project": outline }));
        let cursor = store.images.aggregate(stages).batch_size(10_000).await?;
        Ok(Self { cursor, open: None, left: HashMap::new() })
    }

    pub async fn next(&mut self) -> Result<Option<DocumentImages>> {
        let is_of_use = |images: &DocumentImages| images.was_absent || !images.images.is_empty();
        while self.cursor.advance().await? {
            let stored = RawFields::of(self.cursor.current());
            let head = stored.get("_id").and_then(RawValue::fields).unwrap_or_default();
            let Some(id) = head.get("i") else { continue };
            if head.get("w").and_then(RawValue::int).is_some_and(|write| write < 0) {
                let documents =
                    stored.get("a").into_iter().flat_map(RawValue::items).filter_map(|one| one.fields());
                self.left.extend(documents.filter_map(|left| Some((left.get("_id")?.key(), left))));
                continue;
            }
            let (key, image) = (id.key(), image_of(&stored));
            let finished = self.open.take_if(|(open, _)| *open != key);
            let (_, images) = self.open.get_or_insert_with(|| {
                let left = self.left.remove(&key);
                (key, DocumentImages { id: id.clone(), was_absent: image.is_none(), images: vec![], left })
            });
            // An image that names no field only says that the document existed.
            let names_any = |image: &Image| image.paths.as_ref().is_none_or(|paths| !paths.is_empty());
            images.images.extend(image.filter(|image| !images.was_absent && names_any(image)));
            if let Some((_, images)) = finished.filter(|(_, images)| is_of_use(images)) {
                return Ok(Some(images));
            }
        }
        Ok(self.open.take().map(|(_, images)| images).filter(is_of_use))
    }
}

/// Decodes a stored image. Returns `None` if the image says that the document did not exist.
fn image_of(stored: &RawFields) -> Option<Image> {
    let unpacked = stored.get("raw").and_then(RawValue::unpacked);
    let content = unpacked.as_ref().unwrap_or(stored);
    Some(Image {
        before: content.get("d")?.fields()?,
        positions: content.get("at").and_then(RawValue::fields).unwrap_or_default(),
        paths: stored.get("p").map(|paths| paths.items().filter_map(|path| path.text()).collect()),
        expected: stored.get("e").and_then(RawValue::fields),
        deletes: stored.get("gone").is_some(),
        is_read_back: stored.get("readBack").is_some(),
    })
}
