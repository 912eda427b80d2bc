//! What miri keeps in the database: records, the journal and the lock. `docs/state.md` has the format.

mod actor;
mod fence;
pub mod foreign;
pub mod journal;
pub mod lock;
pub mod orphans;
pub mod records;

use mongodb::{
    Collection, Database,
    bson::{Bson, Document},
};

pub use self::{
    actor::{Actor, git_commit},
    fence::Fence,
};

pub const FORMAT: i64 = 1;

/// Holding one creates nothing.
#[derive(Clone)]
pub struct Store {
    pub database: Database,
    pub records: Collection<Document>,
    pub journal: Collection<Document>,
    pub lock: Collection<Document>,
    pub checkpoints: Collection<Document>,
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
            probe: beside("_probe"),
        }
    }

    pub fn owns(&self, collection: &str) -> bool {
        [&self.records, &self.journal, &self.lock, &self.checkpoints, &self.probe]
            .iter()
            .any(|own| own.name() == collection)
    }
}

/// A number of any BSON type: dumps and other drivers change one into another.
pub fn number(value: &Bson) -> Option<f64> {
    match value {
        Bson::Int32(number) => Some(f64::from(*number)),
        Bson::Int64(number) => Some(*number as f64),
        Bson::Double(number) => Some(*number),
        Bson::Decimal128(number) => number.to_string().parse().ok(),
        _ => None,
    }
}

pub fn integer(document: &Document, field: &str) -> Option<i64> {
    document.get(field).and_then(number).map(|number| number as i64)
}

/// RFC 3339 in UTC, to the second.
pub fn timestamp(date: &mongodb::bson::DateTime) -> String {
    let whole = mongodb::bson::DateTime::from_millis(date.timestamp_millis().div_euclid(1000) * 1000);
    whole.try_to_rfc3339_string().unwrap_or_default()
}
