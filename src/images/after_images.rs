//! Records what a step has left in the documents that have before-images. Only their `_id`s leave the server.

use std::collections::BTreeSet;

use mongodb::{
    Database,
    bson::{Bson, Document, doc},
};
use tokio::sync::mpsc;

use super::{before_images::ImageCursor, merge::top_of};
use crate::{
    connect::{is_refusal, server_code},
    error::Result,
    model::stored::UndoRecord,
    state::Store,
};

const PER_PACK: usize = 5_000;
/// Newer servers refuse to `$merge` under another collation than the target's.
const OTHER_COLLATION: i32 = 51183;

/// A batch of documents whose after-images are stored as one document, which sorts just before the images of
/// the first of them.
struct Pack {
    ids: Vec<Bson>,
    /// The top-level fields to store. `None` means whole documents.
    fields: Option<BTreeSet<String>>,
}

/// Writes the after-images of one collection, which is number `place` in the step's `places`.
pub struct AfterImages<'a> {
    pub store: &'a Store,
    pub step: &'a UndoRecord,
    pub place: usize,
    pub has_failed: bool,
    /// The collection's current database and name, or `None` if it is gone.
    pub home: Option<(&'a Database, &'a str)>,
}

impl AfterImages<'_> {
    /// Writes the after-images, and returns how many documents have before-images.
    pub async fn run(&self) -> Result<i64> {
        // The images are read on while a pack is being written.
        let (full, mut waiting) = mpsc::channel(1);
        let writing = async {
            // The size of a pack is halved whenever its documents prove too large.
            let mut fitting = PER_PACK;
            while let Some(pack) = waiting.recv().await {
                self.write(pack, &mut fitting).await?;
            }
            Ok(())
        };
        Ok(tokio::try_join!(self.gather(full), writing)?.0)
    }

    async fn gather(&self, full: mpsc::Sender<Pack>) -> Result<i64> {
        let mut cursor = ImageCursor::open(self.store, self.step, self.place, false).await?;
        let empty = |is_whole: bool| Pack { ids: vec![], fields: (!is_whole).then(BTreeSet::new) };
        let (mut packs, mut documents) = ([false, true].map(empty), 0);
        while let Some(images) = cursor.next().await? {
            documents += 1;
            if self.home.is_some() && images.needs_after_image(self.has_failed) {
                let pack = &mut packs[usize::from(images.is_whole())];
                pack.ids.push(images.id.to_bson()?);
                pack.fields
                    .iter_mut()
                    .for_each(|fields| fields.extend(images.paths().map(|path| top_of(path).into())));
                if pack.ids.len() >= PER_PACK {
                    let _ = full.send(std::mem::replace(pack, empty(images.is_whole()))).await;
                }
            }
        }
        for pack in packs {
            let _ = full.send(pack).await;
        }
        Ok(documents)
    }

    async fn write(&self, mut pack: Pack, fitting: &mut usize) -> Result<()> {
        // The collection's own collation is tried first, since its `_id` index has that collation.
        let mut is_simple = false;
        while let (Some((database, name)), Some(first)) = (self.home, pack.ids.first()) {
            let ids = &pack.ids[..pack.ids.len().min(*fitting)];
            let key = doc! { "s": self.step.key.to_hex(), "c": self.place as i32, "i": first, "w": if pack.fields.is_some() { -1 } else { -2 } };
            let projection = pack.fields.as_ref().map(|fields| {
                doc! { "$project": fields.iter().map(String::as_str).chain(["_id"]).map(|name| (name.to_owned(), 1.into())).collect::<Document>() }
            });
            let images = &self.store.images;
            let stages = [doc! { "$match": { "_id": { "$in": ids } } }].into_iter().chain(projection).chain([
                doc! { "$group": { "_id": null, "a": { "$push": "$$ROOT" } } },
                doc! { "$replaceWith": { "_id": { "$literal": key }, "x": self.step.expires_at, "a": "$a" } },
                doc! { "$merge": { "into": { "db": self.store.database.name(), "coll": images.name() }, "whenMatched": "fail" } },
            ]);
            // `w: 1` is enough, since the step's `UndoRecord` is written afterwards and waits for a majority.
            let mut command = doc! { "aggregate": name, "pipeline": stages.collect::<Vec<_>>(), "cursor": {}, "writeConcern": { "w": 1 } };
            if is_simple {
                command.insert("collation", doc! { "locale": "simple" });
            }
            match database.run_command(command).await {
                Err(cause) if server_code(&cause) == Some(OTHER_COLLATION) && !is_simple => is_simple = true,
                Ok(_) => drop(pack.ids.drain(..ids.len())),
                Err(cause) if is_refusal(&cause) && ids.len() > 1 => *fitting = ids.len() / 2,
                Err(cause) => return Err(cause.into()),
            }
        }
        Ok(())
    }
}
