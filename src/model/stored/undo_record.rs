//! What is known of a step whose before-images are kept.

use mongodb::bson::{Bson, DateTime, Document, oid::ObjectId};
use serde::{Deserialize, Serialize};

use crate::model::{Collection, ScriptId};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct UndoRecord {
    /// That of its journal entry, if it has one.
    #[serde(rename = "_id")]
    pub key: ObjectId,
    pub run: String,
    pub group: String,
    pub name: String,
    pub work: StepKind,
    pub started_at: DateTime,
    pub expires_at: DateTime,
    pub ending: StepEnding,
    /// Also for one that left nothing to undo.
    pub is_undone: bool,
    /// Its undo left something that `--force` may yet bring back.
    #[serde(default)]
    pub has_refusals: bool,
    /// Of the images, once the step has ended.
    pub count: i64,
    pub bytes: i64,
    /// What could not be kept.
    pub gaps: Vec<String>,
    #[serde(with = "packed")]
    pub places: Vec<TouchedCollection>,
    #[serde(default, with = "packed")]
    pub state: SavedState,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StepKind {
    Up,
    Down,
    Hook,
    Indexes,
    Schema,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StepEnding {
    /// It is under way or was killed, so there is no record of what it left.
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
    /// Names the checkpoints of the step itself.
    pub resume: Option<String>,
}

/// One collection or view that the step touched, through its renames. Its position names its images.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct TouchedCollection {
    /// Empty for the target.
    pub database: String,
    /// The last that it had.
    pub name: String,
    /// `None` if it did not exist.
    pub before: Option<Collection>,
    pub after: Option<Collection>,
    pub is_dropped: bool,
    /// A write may have inserted documents whose `_id`s were known only once it had ended.
    pub inserts_unknown: bool,
    /// The server refused a write, so the constants in its images may never have been set.
    pub has_failed_write: bool,
    /// Those with images, once the step has ended.
    pub documents: i64,
    /// An undo has begun on its documents.
    pub is_begun: bool,
    /// An undo has begun to make it again, or is done with it.
    pub is_returning: bool,
    pub is_done: bool,
    /// The step made it, and its undo has left it, since the application has written to it.
    pub has_stayed: bool,
    /// Its old name was taken, so an undo has copied its documents to the collection that has it.
    pub was_copied: bool,
    #[serde(rename = "debt")]
    pub unrestored: Unrestored,
}

/// What an undo still owes a collection, for this step or a later one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Unrestored {
    #[default]
    None,
    /// The server refused some.
    Documents,
    /// It was dropped, and has not returned.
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
        meaning(&self.before) != meaning(&self.after)
    }
}

/// As the bytes of `{ v: value }`, since MongoDB 4.4 stores no key such as a validator's `$jsonSchema`.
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
