//! What other migration tools keep in the database. miri only ever reads it.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use mongodb::bson::{DateTime, Document, doc};

use super::{Store, journal};
use crate::{
    config::Settings,
    error::Result,
    model::{script_id::ROOT, stored::Attempt, values::integer},
    text::nfc,
};

/// Another migration tool whose state miri can import.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tool {
    MigrateMongo,
    MigrateMongoose,
    MongoMigrate,
}

/// One applied migration.
pub struct ChangelogEntry {
    /// The file's name, for some tools without its extension.
    pub name: String,
    pub applied_at: Option<DateTime>,
    /// The number that the migrations of one `migrate-mongo up` share.
    pub block: Option<i64>,
    pub file_hash: Option<String>,
}

impl Tool {
    pub const ALL: [Self; 3] = [Self::MigrateMongo, Self::MigrateMongoose, Self::MongoMigrate];

    pub fn name(self) -> &'static str {
        match self {
            Self::MigrateMongo => "migrate-mongo",
            Self::MigrateMongoose => "migrate-mongoose",
            Self::MongoMigrate => "mongo-migrate",
        }
    }

    pub fn default_collection(self, settings: &Settings) -> &str {
        if self == Self::MigrateMongo { &settings.changelog_collection } else { "migrations" }
    }

    /// The migrations that the tool has applied, oldest first. Scripts with a later entry in miri's journal
    /// are left out, so that miri can run one again that was imported and then rolled back.
    pub async fn unimported(self, store: &Store, collection: &str) -> Result<Vec<ChangelogEntry>> {
        let found = store
            .database
            .collection::<Document>(collection)
            .find(self.filter())
            .sort(doc! { "_id": 1 })
            .await?;
        let mut entries: Vec<ChangelogEntry> =
            found.try_filter_map(async |document| Ok(self.read(&document))).try_collect().await?;
        if !entries.is_empty() {
            let attempts = journal::find(store, doc! { "group": ROOT }).await?;
            let names = |attempt: &Attempt| {
                [attempt.id().stem().to_owned(), attempt.name.clone()].map(|name| (name, attempt.started_at))
            };
            let latest: HashMap<String, DateTime> = attempts.iter().flat_map(names).collect();
            entries.retain(|entry| {
                latest.get(&entry.name).is_none_or(|latest| entry.applied_at > Some(*latest))
            });
        }
        entries.sort_by_key(|entry| entry.applied_at);
        Ok(entries)
    }

    fn filter(self) -> Document {
        match self {
            Self::MigrateMongo => doc! { "fileName": { "$type": "string" } },
            Self::MigrateMongoose => {
                doc! { "state": "up", "createdAt": { "$type": "date" }, "group": { "$exists": false } }
            }
            Self::MongoMigrate => doc! { "num": { "$type": "number" }, "group": { "$exists": false } },
        }
    }

    fn read(self, document: &Document) -> Option<ChangelogEntry> {
        let date = |field| document.get_datetime(field).ok().copied();
        let (name, applied_at): (String, _) = match self {
            Self::MigrateMongo => (document.get_str("fileName").ok()?.into(), date("appliedAt")),
            // migrate-mongoose stores the time at which the file was created, and the file's name begins with
            // that time.
            Self::MigrateMongoose => (
                format!("{}-{}", date("createdAt")?.timestamp_millis(), document.get_str("name").ok()?),
                date("createdAt"),
            ),
            Self::MongoMigrate => (document.get_str("name").ok()?.into(), date("executed")),
        };
        let file_hash = document.get_str("fileHash").ok().map(String::from);
        Some(ChangelogEntry {
            name: nfc(&name),
            applied_at,
            block: integer(document, "migrationBlock"),
            file_hash,
        })
    }
}
