//! The documents that a rehearsal runs on: some at random, and others on purpose.

pub mod constraints;
pub mod encrypted;
pub mod lookups;
mod paths;
mod reader;
pub mod shapes;

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    time::Duration,
};

use mongodb::bson::{Document, doc};

use self::reader::TimedReader;
use super::profile::Reference;
use crate::{
    catalog::{self, indexes::live},
    definitions::indexes::shard_key::ShardKey,
    engine::Session,
    error::{Error, Result},
    event::Event,
    model::{
        Collection, SERVER_DATABASES,
        footprint::{ANY, Namespace},
    },
    scratch::{CollectionSnapshot, Scratch, ScratchSnapshot, beside, copy},
    state::Store,
};

pub use self::reader::Answer;

/// The most documents that are sought for one filter or one constraint.
const ENOUGH: u64 = 100;

pub struct Sample {
    pub snapshot: ScratchSnapshot,
    pub sizes: BTreeMap<Namespace, Size>,
    /// The shard key of each of the target's sharded collections.
    pub shard_keys: BTreeMap<Namespace, Document>,
    pub reader: TimedReader,
    /// For each subject of a check, the result on the whole target, or the reason why there is none.
    pub coverage: BTreeMap<String, Answer<String>>,
    /// Whether documents were added since the sample was last installed on the scratch server.
    pub has_grown: bool,
    /// Whether this is the last run of the plan, so that no more documents may be added.
    pub is_final: bool,
    target: Store,
    is_sharded: bool,
    /// How many random documents to copy from each collection. 0 means all.
    size: u64,
    /// The searches that have already run on the target, so that none is repeated.
    asked: HashSet<String>,
    links: BTreeSet<Reference>,
    /// The sibling databases that could not be copied.
    uncopied: BTreeSet<String>,
}

/// How many documents of a collection are in the sample and in the target.
#[derive(Clone, Copy)]
pub struct Size {
    pub copied: u64,
    /// The number of documents in the target, if the server reports it.
    pub in_target: Option<u64>,
    pub is_whole: bool,
}

impl Sample {
    /// Draws the random part of the sample from the target's own database.
    pub async fn draw(target: &Session, scratch: &mut Scratch, size: u64, time: Duration) -> Result<Self> {
        let (snapshot, sizes, shard_keys, coverage, asked, links, uncopied) = Default::default();
        let is_sharded = target.connection.is_sharded();
        let (reader, target) = (TimedReader::new(&target.store.database, time), target.store.clone());
        let mut sample = Self {
            snapshot,
            sizes,
            shard_keys,
            is_sharded,
            reader,
            coverage,
            has_grown: false,
            is_final: false,
            target,
            size,
            asked,
            links,
            uncopied,
        };
        sample.draw_from(scratch, &Namespace { database: String::new(), collection: ANY.into() }).await?;
        Ok(sample)
    }

    /// Adds a collection of a sibling database, or all of them for a computed name.
    pub async fn include(&mut self, scratch: &mut Scratch, at: &Namespace) {
        let is_sibling =
            !["", ANY].contains(&at.database.as_str()) && !SERVER_DATABASES.contains(&at.database.as_str());
        if !is_sibling || self.snapshot.contains_key(at) || !self.is_new_question(format!("include {at:?}")) {
            return;
        }
        let was_held = scratch.holds(&at.database);
        let why = match scratch.claim(&at.database) {
            false => "the scratch server has a database of that name, or does not tell".into(),
            true if self.is_final => "it was found only in the last run".into(),
            true => {
                self.has_grown |= !was_held;
                let Err(error) = self.draw_from(scratch, at).await else { return };
                error.message().to_owned()
            }
        };
        self.coverage.insert(format!("the database {}", at.database), Err(format!("not copied: {why}")));
        self.uncopied.insert(at.database.clone());
    }

    /// Whether `at` is in a sibling database that could not be copied.
    pub fn lacks(&self, at: &Namespace) -> bool {
        self.uncopied.contains(&at.database)
    }

    async fn draw_from(&mut self, scratch: &mut Scratch, wanted: &Namespace) -> Result<()> {
        let listed = catalog::collections(&beside(&self.target.database, &wanted.database)).await?;
        let takes_all =
            wanted.collection == ANY || listed.get(&wanted.collection).is_some_and(|it| it.is_view());
        for (name, collection) in listed {
            let is_own = wanted.database.is_empty() && self.target.owns(&name);
            let at = Namespace { database: wanted.database.clone(), collection: name };
            if (takes_all || at == *wanted)
                && !is_own
                && !encrypted::is_internal(&at.collection)
                && !self.snapshot.contains_key(&at)
            {
                scratch.context.emit(Event::Started(format!("copying {at}")));
                let drawn = self.draw_collection(scratch, &at, collection).await;
                drawn.map_err(|error| error.within(format!("cannot copy {at}")))?;
            }
        }
        Ok(())
    }

    async fn draw_collection(
        &mut self,
        scratch: &mut Scratch,
        at: &Namespace,
        mut collection: Collection,
    ) -> Result<()> {
        if let Some(gap) = encrypted::make_plain(&mut collection.options) {
            self.coverage.insert(format!("the encryption of {at}"), Err(gap));
        }
        let (source, documents) = (self.reader.documents(at), scratch.new_copy(&collection).await?);
        if !collection.is_view() {
            // Another tool's changelog is copied whole, since it decides the plan as miri's own records do.
            let size =
                if at.collection == scratch.context.settings.changelog_collection { 0 } else { self.size };
            let total = source.estimated_document_count().await.ok();
            let mut is_random = size > 0 && total.is_none_or(|total| total > size);
            if is_random {
                let drawn =
                    source.aggregate([doc! { "$sample": { "size": size as i64 } }]).allow_disk_use(true);
                let drawn = async {
                    copy::pour(drawn.batch_size(copy::BATCH).with_type().await?, &documents, false).await
                };
                if drawn.await.is_err() {
                    let gap = "the server refused `$sample`, so the first documents were taken";
                    self.coverage.insert(format!("a random choice from {at}"), Err(gap.into()));
                    is_random = false;
                }
            }
            if !is_random {
                let limit = if total.is_some_and(|total| total <= size) { 0 } else { size };
                copy::pour(
                    source.find(doc! {}).limit(limit as i64).batch_size(copy::BATCH).await?,
                    &documents,
                    false,
                )
                .await?;
            }
            let copied = documents.estimated_document_count().await?;
            let is_whole = size == 0 || total.map_or(copied < size && !is_random, |total| total <= size);
            self.sizes.insert(
                at.clone(),
                Size { copied, in_target: if is_whole { Some(copied) } else { total }, is_whole },
            );
        }
        let database = beside(&self.target.database, &at.database);
        if self.is_sharded && !collection.is_view() {
            match live::shard_key_of(&database, &at.collection).await? {
                ShardKey::None => {}
                ShardKey::Is(key) => drop(self.shard_keys.insert(at.clone(), key)),
                ShardKey::Unknown => {
                    let gap = "this user may not read config.collections";
                    self.coverage.insert(format!("the shard key of {at}"), Err(gap.into()));
                }
            }
        }
        let mut indexes = live::recreatable(&database, &at.collection, &collection).await?;
        indexes.retain(|index| !encrypted::is_servers_index(index));
        self.snapshot.insert(
            at.clone(),
            CollectionSnapshot { collection: Collection { indexes, ..collection }, hash: None, documents },
        );
        self.has_grown = true;
        Ok(())
    }

    /// Makes the scratch server hold the sample and the target's records, and nothing else.
    pub async fn install(&mut self, scratch: &Scratch) -> Result<()> {
        scratch.restore(&self.snapshot).await?;
        for (at, live) in scratch.live().await? {
            self.snapshot.entry(at).and_modify(|state| {
                *state = CollectionSnapshot { documents: state.documents.clone(), ..live }
            });
        }
        let (from, to) = (&self.target, &scratch.store);
        for name in to.database.list_collection_names().await?.iter().filter(|name| to.owns(name)) {
            to.database.collection::<Document>(name).drop().await?;
        }
        for state in [&from.records, &from.journal, &from.checkpoints, &from.projects] {
            let copied =
                copy::all(&state.clone_with_type(), &to.database.collection(state.name()), false).await;
            match copied.map_err(Error::from) {
                // A role that lists its collections may not include `miri_projects`, and a sync then goes on
                // without it.
                Err(_) if state.name() == from.projects.name() => {}
                copied => copied.map_err(|error| error.within(format!("cannot copy {}", state.name())))?,
            }
        }
        self.has_grown = false;
        Ok(())
    }

    /// Whether the target has documents in `at` that the sample lacks.
    pub fn is_partial(&self, at: &Namespace) -> bool {
        self.sizes.get(at).is_some_and(|size| !size.is_whole)
    }

    /// How many of the sampled documents match, before any step has changed them.
    pub async fn count(&self, at: &Namespace, filter: &Document) -> Option<u64> {
        self.snapshot.get(at)?.documents.count_documents(filter.clone()).await.ok()
    }

    fn is_new_question(&mut self, question: String) -> bool {
        self.asked.insert(question)
    }

    /// Copies up to `limit` documents that match, and says how many of them are new.
    async fn bring(&mut self, at: &Namespace, filter: &Document, limit: u64) -> Answer<u64> {
        let (Some(state), Some(size)) = (self.snapshot.get_mut(at), self.sizes.get_mut(at)) else {
            return Ok(0);
        };
        if self.is_final {
            return Err("the plan has run as often as it may".into());
        }
        // A time series has no unique `_id` that would refuse a second copy.
        let mut wanted = filter.clone();
        if state.collection.is_time_series() {
            let copied = state.documents.distinct("_id", doc! {}).await.map_err(|cause| cause.to_string())?;
            wanted = doc! { "$and": [filter, { "_id": { "$nin": copied } }] };
        }
        let brought = self.reader.copy(at, &wanted, limit, &state.documents).await;
        let copied = state.documents.estimated_document_count().await.unwrap_or(size.copied);
        let added = copied.saturating_sub(std::mem::replace(&mut size.copied, copied));
        if added > 0 {
            (state.hash, self.has_grown) = (None, true);
            size.is_whole = filter.is_empty() && brought.is_ok() && copied < limit;
        }
        brought.map(|()| added)
    }

    /// Adds matching documents from the target until the sample has enough of them.
    async fn top_up(&mut self, at: &Namespace, filter: &Document) -> Answer<u64> {
        let wanted = self.size.min(ENOUGH);
        if !self.is_partial(at) || self.count(at, filter).await.is_some_and(|count| count >= wanted) {
            return Ok(0);
        }
        self.bring(at, filter, wanted).await
    }
}
