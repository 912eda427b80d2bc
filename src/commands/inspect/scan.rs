//! Streams a collection's documents through a census.

use std::collections::BTreeSet;

use mongodb::{
    Collection, Cursor,
    bson::{Bson, Document, RawDocumentBuf, doc},
};

use crate::{
    census::Census,
    context::Context,
    error::{Error, Result},
    event::{Event, Progress},
};

/// A reply may hold 16 MB, and smaller ones take less memory at no cost in time.
const BATCH: u32 = 4000;
/// How many documents pass between two looks for objects whose keys are data. The first look comes early, since
/// finding one starts the scan again.
const FIRST_LOOK: u64 = 1000;
const LOOK_EVERY: u64 = 50_000;
const MAX_RESTARTS: usize = 10;

/// Which documents of a collection are read.
#[derive(Default)]
pub struct Choice {
    pub filter: Document,
    pub sample: Option<u64>,
    /// The paths of the objects whose keys are data, if a model has told them.
    pub known_maps: Option<BTreeSet<String>>,
}

pub struct Scan {
    pub census: Census,
    /// The `_id`s of a sample, so that the validator can be put to the same documents.
    pub sampled_ids: Vec<Bson>,
}

pub async fn scan(
    context: &Context,
    collection: &Collection<RawDocumentBuf>,
    choice: &Choice,
) -> Result<Scan> {
    let scanning = async {
        let total = match choice.sample {
            Some(size) => size,
            // The server cannot estimate a view, and the progress then has no total.
            None => collection
                .estimated_document_count()
                .max_time(std::time::Duration::from_secs(1))
                .await
                .unwrap_or_default(),
        };
        let mut census =
            choice.known_maps.as_ref().map_or_else(|| Census::new(BTreeSet::new()), Census::with_known_maps);
        let mut restarts = 0;
        loop {
            let mut scan = Scan { census, sampled_ids: vec![] };
            let (mut cursor, mut again) = (open(collection, choice).await?, None);
            let more_maps = |census: &Census| census.with_more_maps().filter(|_| restarts < MAX_RESTARTS);
            while again.is_none() && cursor.advance().await? {
                scan.census.add(cursor.current());
                if choice.sample.is_some() {
                    scan.sampled_ids.extend(
                        cursor.current().get("_id").ok().flatten().and_then(|id| Bson::try_from(id).ok()),
                    );
                }
                let done = scan.census.documents;
                if done.is_multiple_of(u64::from(BATCH)) {
                    context.emit(Event::Progress(Progress {
                        label: collection.name().into(),
                        done,
                        total: total.max(done),
                    }));
                }
                if done == FIRST_LOOK || done.is_multiple_of(LOOK_EVERY) {
                    again = more_maps(&scan.census);
                }
            }
            match again.or_else(|| more_maps(&scan.census)) {
                Some(fresh) => (census, restarts) = (fresh, restarts + 1),
                None => return Ok(scan),
            }
        }
    };
    context
        .stop
        .or(scanning)
        .await
        .map_err(|error: Error| error.within(format!("cannot read {}", collection.name())))
}

async fn open(
    collection: &Collection<RawDocumentBuf>,
    choice: &Choice,
) -> mongodb::error::Result<Cursor<RawDocumentBuf>> {
    let Some(size) = choice.sample else {
        return collection.find(choice.filter.clone()).batch_size(BATCH).await;
    };
    // Without a stage before it, `$sample` picks its documents without reading the others.
    let matching = (!choice.filter.is_empty()).then(|| doc! { "$match": &choice.filter });
    let stages =
        matching.into_iter().chain([doc! { "$sample": { "size": i64::try_from(size).unwrap_or(i64::MAX) } }]);
    collection.aggregate(stages).allow_disk_use(true).batch_size(BATCH).with_type().await
}
