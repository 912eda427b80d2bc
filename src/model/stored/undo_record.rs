//! What is known of a step whose before-images are kept.

use mongodb::bson::{Bson, DateTime, Document, oid::ObjectId};
use serde::{Deserialize, Serialize};

use crate::model::{Collection, ScriptId, SearchChange};

/// What miri stores about one step so that `miri undo` can take it back, apart from the images themselves.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct UndoRecord {
    /// The `_id` of the step's journal entry, if it has one.
    #[serde(rename = "_id")]
    pub key: ObjectId,
    pub run: String,
    pub group: String,
    pub name: String,
    pub work: StepKind,
    pub started_at: DateTime,
    pub expires_at: DateTime,
    pub ending: StepEnding,
    /// The step has been undone, or left nothing to undo.
    pub is_undone: bool,
    /// The step's undo left something that `--force` may yet bring back.
    #[serde(default)]
    pub has_refusals: bool,
    /// The step loosened a constraint for a patch, so its undo must wait until the documents are back.
    #[serde(default)]
    pub is_loosening: bool,
    /// The number of images, which is set together with `bytes` once the step has ended.
    pub count: i64,
    pub bytes: i64,
    /// Descriptions of the writes for which no image could be kept.
    pub gaps: Vec<String>,
    #[serde(with = "packed")]
    pub places: Vec<TouchedCollection>,
    #[serde(default, with = "packed")]
    pub state: SavedState,
}

/// What the step of an `UndoRecord` ran or changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StepKind {
    Up,
    Down,
    Hook,
    Indexes,
    Schema,
}

/// How the step of an `UndoRecord` ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StepEnding {
    /// The step is under way or was killed, so there is no record of what it left.
    Unknown,
    Ok,
    Failed,
}

/// A script's part of miri's own state, as its step found it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SavedState {
    pub records: Vec<Document>,
    pub attempts: Vec<Document>,
    pub checkpoints: Vec<Document>,
    /// The key of the checkpoints that the step itself writes.
    pub resume: Option<String>,
}

/// One collection or view that the step touched, followed through its renames. Its images refer to it by its
/// position in `UndoRecord::places`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct TouchedCollection {
    /// The database's name, which is empty for the target database.
    pub database: String,
    /// The last name that the collection had during the step.
    pub name: String,
    /// The collection's definition before the step, or `None` if it did not exist.
    pub before: Option<Collection>,
    pub after: Option<Collection>,
    /// What the step set out to do to a search index. The server's listing lags, so it is not asked afterwards.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub search_change: Option<SearchChange>,
    pub is_dropped: bool,
    /// A write may have inserted documents whose `_id`s were known only once it had ended.
    pub inserts_unknown: bool,
    /// The server refused a write, so the constants in its images may never have been set.
    pub has_failed_write: bool,
    /// The number of documents that have images, once the step has ended.
    pub documents: i64,
    /// An undo has begun to restore the collection's documents.
    pub is_begun: bool,
    /// An undo has begun to create the dropped collection again.
    pub is_returning: bool,
    pub is_done: bool,
    /// The step created the collection, and the undo has kept it, because the application has written to it.
    pub has_stayed: bool,
    /// The collection's old name was in use, so an undo has copied the documents to the collection with that
    /// name.
    pub was_copied: bool,
    #[serde(rename = "debt")]
    pub unrestored: Unrestored,
}

/// One of `UndoRecord::places`, stored by itself.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct PackedPlace(#[serde(with = "packed")] pub TouchedCollection);

/// What an undo has not yet restored in a collection, for this step or a later one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Unrestored {
    #[default]
    None,
    /// The server refused to restore some documents.
    Documents,
    /// The collection was dropped, and has not been restored.
    Collection,
}

impl StepKind {
    pub fn is_script(self) -> bool {
        matches!(self, Self::Up | Self::Down | Self::Hook)
    }

    pub fn has_record(self) -> bool {
        matches!(self, Self::Up | Self::Down)
    }
}

impl UndoRecord {
    pub fn id(&self) -> ScriptId {
        ScriptId::new(&self.group, &self.name)
    }

    pub fn has_unrestored(&self) -> bool {
        self.places.iter().any(|place| place.unrestored != Unrestored::None)
    }
}

impl TouchedCollection {
    pub fn label(&self) -> String {
        let name = self.before.as_ref().map_or(&self.name, |before| &before.name);
        if self.database.is_empty() { name.clone() } else { format!("{}.{name}", self.database) }
    }

    pub fn uuid(&self) -> Option<&Bson> {
        self.after.as_ref().or(self.before.as_ref())?.uuid.as_ref()
    }

    pub fn has_other_definition(&self) -> bool {
        let meaning = |definition: &Option<Collection>| {
            definition.as_ref().map(|it| (it.name.clone(), it.options.clone(), it.indexes.clone()))
        };
        self.search_change.is_some() || meaning(&self.before) != meaning(&self.after)
    }
}

/// Stores a value as the BSON bytes of `{ v: value }`, since MongoDB 4.4 cannot store a key such as a
/// validator's `$jsonSchema`.
mod packed {
    use mongodb::bson::{self, Binary, spec::BinarySubtype};
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

    #[derive(Serialize, Deserialize)]
    struct Wrapped<T> {
        v: T,
    }

    pub fn serialize<S: Serializer>(value: &impl Serialize, serializer: S) -> Result<S::Ok, S::Error> {
        let bytes = bson::to_vec(&Wrapped { v: value }).map_err(ser::Error::custom)?;
        Binary { subtype: BinarySubtype::Generic, bytes }.serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: de::DeserializeOwned>(from: D) -> Result<T, D::Error> {
        let bytes = Binary::deserialize(from)?.bytes;
        bson::from_slice::<Wrapped<T>>(&bytes).map(|wrapped| wrapped.v).map_err(de::Error::custom)
    }
}
