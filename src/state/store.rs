//! miri's own collections.

use mongodb::{Collection, Database, bson::Document};

/// Holding one creates nothing.
#[derive(Clone)]
pub struct Store {
    pub database: Database,
    pub records: Collection<Document>,
    pub journal: Collection<Document>,
    pub lock: Collection<Document>,
    pub checkpoints: Collection<Document>,
    /// The steps that have before-images, and those images.
    pub undo: Collection<Document>,
    pub images: Collection<Document>,
    /// The same for every `collection`.
    pub projects: Collection<Document>,
    /// An empty collection that exists for a moment, to try an index definition on.
    pub probe: Collection<Document>,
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
    }
}
