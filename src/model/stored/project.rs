//! What is stored of a project as a whole.

use std::collections::BTreeSet;

use mongodb::bson::DateTime;
use serde::{Deserialize, Serialize};

/// A project's document in `miri_projects`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ProjectState {
    /// The name of the collection that holds the project's records.
    #[serde(rename = "_id")]
    pub collection: String,
    /// The `project` setting of `.mirirc`.
    pub name: Option<String>,
    /// The newest git commit that was deployed.
    pub commit: Option<String>,
    /// The last deploy, if it failed.
    pub failed_run: Option<FailedRun>,
    /// The indexes that a named project declares, each as a collection and an index name.
    pub indexes: BTreeSet<(String, String)>,
}

/// The id of a deploy that failed, and the time of its failure.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FailedRun {
    pub run: String,
    pub at: DateTime,
}
