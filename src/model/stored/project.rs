//! What is stored of a project as a whole.

use std::collections::BTreeSet;

use mongodb::bson::DateTime;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ProjectState {
    /// The name of its records' collection.
    #[serde(rename = "_id")]
    pub collection: String,
    /// The `project` key.
    pub name: Option<String>,
    /// The newest that was deployed.
    pub commit: Option<String>,
    /// The last deploy, if it failed.
    pub failed_run: Option<FailedRun>,
    /// Those that a named project declares, each a collection and a name.
    pub indexes: BTreeSet<(String, String)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FailedRun {
    pub run: String,
    pub at: DateTime,
}
