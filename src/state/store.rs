//! miri's own collections.

use mongodb::{
    Collection, Database,
    bson::{Document, doc},
    options::Hint,
};

/// Handles to miri's own collections. Making a `Store` creates nothing on the server.
#[derive(Clone)]
pub struct Store {
    pub database: Database,
    pub records: Collection<Document>,
    pub journal: Collection<Document>,
    pub lock: Collection<Document>,
    pub checkpoints: Collection<Document>,
    /// `undo` lists the steps that have before-images, and `images` holds the images.
    pub undo: Collection<Document>,
    pub images: Collection<Document>,
    /// The collection that all projects share. Its name does not depend on the setting `collection`.
    pub projects: Collection<Document>,
    /// An empty collection that exists for a moment, to try an index definition on.
    pub probe: Collection<Document>,
    /// The prefix of the collections that hold a trial's copies. A number follows it.
    pub copy_prefix: String,
}

impl Store {
    pub fn new(database: &Database, name: &str) -> Self {
        let beside = |suffix: &str| database.collection(&format!("{name}{suffix}"));
        Self {
            database: database.clone(),
            records: beside(""),
            journal: beside("_journal"),
            lock: beside("_lock"),
            checkpoints: beside("_checkpoints"),
            undo: beside("_undo"),
            images: beside("_undo_images"),
            projects: database.collection("miri_projects"),
            probe: beside("_probe"),
            copy_prefix: format!("{name}_trial_"),
        }
    }

    pub fn owns(&self, collection: &str) -> bool {
        [
            &self.records,
            &self.journal,
            &self.lock,
            &self.checkpoints,
            &self.undo,
            &self.images,
            &self.projects,
            &self.probe,
        ]
        .iter()
        .any(|own| own.name() == collection)
            || self.is_copy(collection)
    }

    /// A regular expression for the suffixes that miri's other collections add to the name of the records'
    /// collection.
    pub fn endings() -> &'static str {
        r"_(journal|lock|checkpoints|undo|undo_images|undo_aside(_\d+)?|probe|trial_\d+)"
    }

    fn is_copy(&self, collection: &str) -> bool {
        collection.strip_prefix(&self.copy_prefix).is_some_and(|number| number.parse::<usize>().is_ok())
    }

    /// Drops the copies that a killed trial has left. Only the holder of the lock may call this.
    pub async fn drop_copies(&self) -> mongodb::error::Result<()> {
        let names = self.database.list_collection_names().authorized_collections(true).await?;
        for name in names.iter().filter(|name| self.is_copy(name)) {
            self.database.collection::<Document>(name).drop().await?;
        }
        Ok(())
    }
}

/// The hint for a query of miri's state that no index serves. A server with `notablescan` refuses to scan a collection,
/// but lets a query walk the `_id` index.
pub fn along_ids() -> Hint {
    Hint::Keys(doc! { "_id": 1 })
}
