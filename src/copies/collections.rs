//! The temporary collections that hold a trial's copies, next to miri's own collections.

use std::collections::BTreeMap;

use mongodb::{
    Collection, Database,
    bson::{Bson, Document, doc},
    options::{CollectionOptions, ReadConcern, WriteConcern},
};

use super::{
    Halt, Tried,
    changes::{Documents, Snapshot, key_of},
    sample::{Query, read_all},
};
use crate::{
    connect::raw_commands,
    model::{
        footprint::{CollectionUse, Fields, Footprint, Namespace, shared},
        values::is_truthy,
    },
    state::Store,
};

/// A collection with at most this many documents is copied whole.
const SMALL: usize = 50;
/// The most documents in one copy, including those that the script inserts.
pub const MAX_DOCUMENTS: usize = 2000;
const MAX_BYTES: usize = 64 << 20;

pub struct Copies {
    store: Store,
    copies: BTreeMap<Namespace, Copy>,
    /// The documents as they were copied.
    originals: Snapshot,
    bytes: usize,
    /// What the pending patches of the trial do.
    pending_work: Footprint,
}

struct Copy {
    collection: Collection<Document>,
    is_whole: bool,
    /// The copy's documents, or `None` if a script may have written to it since it was last read.
    known: Option<Documents>,
}

impl Copies {
    pub fn new(store: &Store) -> Self {
        Self {
            store: store.clone(),
            copies: BTreeMap::new(),
            originals: Snapshot::default(),
            bytes: 0,
            pending_work: Footprint::default(),
        }
    }

    /// A sync loosens a unique index before a pending patch that would break it, so the copies leave such an index out.
    pub fn expect_pending(&mut self, up: &Footprint) {
        self.pending_work.add(up);
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    fn database(&self, at: &Namespace) -> Database {
        let target = &self.store.database;
        if at.database.is_empty() { target.clone() } else { target.client().database(&at.database) }
    }

    /// The application's own collection.
    pub fn source(&self, at: &Namespace) -> Collection<Document> {
        self.database(at).collection(&at.collection)
    }

    pub fn name_of(&self, at: &Namespace) -> Option<&str> {
        self.copies.get(at).map(|copy| copy.collection.name())
    }

    /// Whether the real collection has documents that the copy may lack.
    pub fn is_partial(&self, at: &Namespace) -> bool {
        self.copies.get(at).is_some_and(|copy| !copy.is_whole)
    }

    /// The documents as they were copied, without the checkpoints of backfills.
    pub fn originals(&self) -> Snapshot {
        let data = self.originals.0.iter().filter(|(at, _)| self.is_data(at));
        Snapshot(data.map(|(at, documents)| (at.clone(), documents.clone())).collect())
    }

    pub fn is_data(&self, at: &Namespace) -> bool {
        !(at.database.is_empty() && at.collection == self.store.checkpoints.name())
    }

    pub fn copied_from(&self, at: &Namespace) -> &Documents {
        static NONE: Documents = Documents::new();
        self.originals.0.get(at).unwrap_or(&NONE)
    }

    /// The real collection's entry in `listCollections`, if it exists.
    pub async fn definition(&self, at: &Namespace) -> Tried<Option<Document>> {
        let command = doc! { "listCollections": 1, "filter": { "name": &at.collection } };
        Ok(raw_commands::list(&self.database(at), command).await?.pop())
    }

    /// Creates the copy with the collection's collation and indexes. A small collection's documents are
    /// copied too.
    pub async fn open(&mut self, at: &Namespace) -> Tried<()> {
        let definition = self.definition(at).await?;
        let options = definition
            .as_ref()
            .and_then(|found| found.get_document("options").ok())
            .cloned()
            .unwrap_or_default();
        if ["viewOn", "timeseries", "encryptedFields"].iter().any(|option| options.contains_key(option)) {
            return Err(Halt::CannotTell(format!("{at} is a view, a time series or encrypted")));
        }
        // A copy is short-lived, so its writes do not wait for a majority.
        let (name, quickly) = (format!("{}{}", self.store.copy_prefix, self.copies.len()), doc! { "w": 1 });
        let concerns = CollectionOptions::builder()
            .write_concern(WriteConcern::nodes(1))
            .read_concern(ReadConcern::local());
        let collection = self.store.database.collection_with_options(&name, concerns.build());
        self.copies.insert(at.clone(), Copy { collection, is_whole: false, known: None });
        self.originals.0.insert(at.clone(), Documents::new());
        let mut create = doc! { "create": &name, "writeConcern": &quickly };
        create.extend(options.into_iter().filter(|(option, _)| option == "collation"));
        self.store.database.run_command(create).await?;
        let mut first = vec![];
        if definition.is_some() {
            let indexes = indexes_for_a_copy(
                raw_commands::list(&self.database(at), doc! { "listIndexes": &at.collection }).await?,
                &self.pending_work.get(at).map(CollectionUse::changes).unwrap_or_default(),
            );
            if !indexes.is_empty() {
                self.store
                    .database
                    .run_command(doc! { "createIndexes": &name, "indexes": indexes, "writeConcern": quickly })
                    .await?;
            }
            first = Query::default().find(&self.source(at), SMALL + 1).await?;
        }
        if first.len() <= SMALL {
            self.copies.entry(at.clone()).and_modify(|copy| copy.is_whole = true);
            self.add(at, first).await?;
        }
        Ok(())
    }

    /// Copies those of `documents` that were not copied before.
    pub async fn add(&mut self, at: &Namespace, mut documents: Vec<Document>) -> Tried<()> {
        let (Some(copy), Some(originals)) = (self.copies.get_mut(at), self.originals.0.get_mut(at)) else {
            return Ok(());
        };
        documents.retain(|document| {
            let key = key_of(document);
            !originals.contains_key(&key) && originals.insert(key, document.clone()).is_none()
        });
        self.bytes += documents
            .iter()
            .map(|document| mongodb::bson::to_vec(document).map_or(0, |bytes| bytes.len()))
            .sum::<usize>();
        if originals.len() > MAX_DOCUMENTS || self.bytes > MAX_BYTES {
            return Err(too_many(at));
        }
        if !documents.is_empty() {
            copy.known = None;
            copy.collection.insert_many(documents).await?;
        }
        Ok(())
    }

    pub fn will_be_written(&mut self, at: &Namespace) {
        self.copies.entry(at.clone()).and_modify(|copy| copy.known = None);
    }

    /// What the copies hold now.
    pub async fn read(&mut self) -> Tried<Snapshot> {
        let mut snapshot = Snapshot::default();
        for at in self.originals.0.keys().filter(|at| self.is_data(at)).cloned().collect::<Vec<_>>() {
            let Some(copy) = self.copies.get_mut(&at) else { continue };
            if copy.known.is_none() {
                let found = copy.collection.find(doc! {}).limit(MAX_DOCUMENTS as i64 + 1).await?;
                let keyed = read_all(found).await?.into_iter().map(|document| (key_of(&document), document));
                copy.known = Some(keyed.collect());
            }
            let documents = copy.known.clone().unwrap_or_default();
            if documents.len() > MAX_DOCUMENTS {
                return Err(too_many(&at));
            }
            snapshot.0.insert(at, documents);
        }
        Ok(snapshot)
    }

    /// Makes the copies hold `snapshot`. A copy that is newer than the snapshot gets its original documents.
    pub async fn load(&mut self, snapshot: &Snapshot) -> Tried<()> {
        for (at, now) in self.read().await?.0 {
            let (Some(copy), Some(originals)) = (self.copies.get_mut(&at), self.originals.0.get(&at)) else {
                continue;
            };
            let wanted = snapshot.0.get(&at).unwrap_or(originals);
            let lacking_in = |these: &'_ Documents, those: &Documents| -> Vec<Document> {
                let is_there = |(key, document): &(&String, &Document)| those.get(*key) == Some(document);
                these.iter().filter(|entry| !is_there(entry)).map(|(_, document)| document.clone()).collect()
            };
            let stale: Vec<Bson> =
                lacking_in(&now, wanted).into_iter().filter_map(|mut old| old.remove("_id")).collect();
            copy.known = None;
            if !stale.is_empty() {
                copy.collection.delete_many(doc! { "_id": { "$in": stale } }).await?;
            }
            if let missing @ [_, ..] = &lacking_in(wanted, &now)[..] {
                copy.collection.insert_many(missing).await?;
            }
            copy.known = Some(wanted.clone());
        }
        Ok(())
    }

    /// The keys of the documents in a copy that match now.
    pub async fn matching(&self, at: &Namespace, query: &Query) -> Tried<Vec<String>> {
        let Some(copy) = self.copies.get(at) else { return Ok(vec![]) };
        Ok(query.find(&copy.collection, MAX_DOCUMENTS).await?.iter().map(key_of).collect())
    }

    pub async fn drop_all(&self) -> mongodb::error::Result<()> {
        for copy in self.copies.values() {
            copy.collection.drop().await?;
        }
        Ok(())
    }
}

pub fn too_many(at: &Namespace) -> Halt {
    Halt::CannotTell(format!("it needs more of {at} than a trial holds"))
}

/// The indexes to create on a copy. They lose their TTL, which would delete the copied documents.
fn indexes_for_a_copy(mut indexes: Vec<Document>, changing: &Fields) -> Vec<Document> {
    let will_be_loosened = |index: &Document| {
        let keys: Fields = index.get_document("key").into_iter().flat_map(Document::keys).cloned().collect();
        index.get("unique").is_some_and(is_truthy) && !shared(&keys, changing).is_empty()
    };
    indexes.retain(|index| !will_be_loosened(index));
    indexes.retain(|index| index.get_str("name") != Ok("_id_") && !index.contains_key("clustered"));
    for index in &mut indexes {
        ["expireAfterSeconds", "ns", "prepareUnique"].iter().for_each(|option| drop(index.remove(option)));
    }
    indexes
}
