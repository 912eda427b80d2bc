//! A search or vector index, as a file declares it or the server lists it.

use mongodb::bson::Document;
use serde::{Deserialize, Serialize};

/// Undo stores this value, so the names of its fields are part of the state's format.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SearchIndex {
    pub name: String,
    /// `search` or `vectorSearch`, unless a newer server has more types.
    #[serde(rename = "type")]
    pub kind: String,
    pub definition: Document,
}

impl SearchIndex {
    pub const SEARCH: &str = "search";
    pub const VECTOR_SEARCH: &str = "vectorSearch";
}

/// What becomes of one search index. `None` stands for an index that does not exist.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SearchChange {
    pub name: String,
    pub before: Option<SearchIndex>,
    pub after: Option<SearchIndex>,
}
