//! A collection or a view, as the server describes it.

use mongodb::bson::{Bson, Document};
use serde::{Deserialize, Serialize};

/// The databases that belong to the server, and never to an application.
pub const SERVER_DATABASES: [&str; 3] = ["admin", "config", "local"];

/// A collection or a view. Undo stores this value, so the names of its fields are part of the state's format.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Collection {
    pub name: String,
    /// The UUID, which stays the same when the collection is renamed. A view has none.
    pub uuid: Option<Bson>,
    /// The options in the form of the `create` command.
    pub options: Document,
    /// Listing indexes takes a command for each collection, so this stays empty unless a caller needs them.
    pub indexes: Vec<Document>,
}

impl Collection {
    /// The collection that `create` would make with these options.
    pub fn with_options(name: &str, options: Document) -> Self {
        Self { name: name.into(), options, ..Self::default() }
    }

    /// Reads one entry of the reply to `listCollections`.
    pub fn from_listing(listed: &Document) -> Self {
        Self {
            name: listed.get_str("name").unwrap_or_default().into(),
            uuid: listed.get_document("info").ok().and_then(|info| info.get("uuid")).cloned(),
            options: listed.get_document("options").cloned().unwrap_or_default(),
            indexes: vec![],
        }
    }

    pub fn is_view(&self) -> bool {
        self.options.contains_key("viewOn")
    }

    pub fn is_time_series(&self) -> bool {
        self.options.contains_key("timeseries")
    }
}
