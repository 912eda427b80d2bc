//! The outcome of a rehearsal, as plain values.

use serde::Serialize;

use super::{Finding, Severity};
use crate::{
    event::{Action, Step},
    scratch::compare::CollectionChange,
};

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Rehearsal {
    pub copied_collections: usize,
    pub copied_documents: u64,
    /// How often the plan ran, since a run that asks for more documents is followed by another.
    pub runs: usize,
    pub patches: Vec<StepResult>,
    /// The index and schema steps that passed.
    pub definitions: Vec<Definition>,
    /// What stopped the sync, as it would stop the real one.
    pub failure: Option<Finding>,
    /// The steps that the failure left undone.
    pub not_done: Vec<Step>,
    pub losses: Vec<LostValues>,
    /// What was checked against all of the target.
    pub checked: Vec<String>,
    /// The findings and notes about the plan as a whole.
    pub overall: Remarks,
}

/// An index or schema step, with its size and estimated time in the target.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Definition {
    #[serde(flatten)]
    pub step: Step,
    /// The number of documents that the step's collection has in the target.
    pub in_target: Option<u64>,
    pub estimated_ms: Option<u64>,
}

/// What one script did in the rehearsal, and what the checks found.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct StepResult {
    pub group: String,
    pub name: String,
    /// What the step did. It is `revert` for the stored `down()` of a Changed or pruned patch.
    pub action: Action,
    pub before: Option<u64>,
    pub after: Option<u64>,
    pub duration_ms: Option<u64>,
    /// A rough estimate of the step's time in the target.
    pub estimated_ms: Option<u64>,
    /// False if the sample gave the step nothing to do. The three checks below are then `None`.
    pub exercised: bool,
    pub changes: Vec<CollectionChange>,
    pub converges: Option<bool>,
    pub repeatable: Option<bool>,
    pub reversible: Option<bool>,
    /// Whether the script exports `irreversible`, in which case not being reversible is no finding.
    pub irreversible: bool,
    /// Whether `miri undo` can take the step back.
    pub undoable: bool,
    #[serde(flatten)]
    pub remarks: Remarks,
}

/// Values of the sample that the plan takes away for good.
#[derive(Serialize)]
pub struct LostValues {
    pub step: String,
    pub collection: String,
    /// The lost field. `None` means whole documents.
    pub field: Option<String>,
    pub documents: u64,
    pub example: Option<String>,
}

#[derive(Default, Serialize)]
pub struct Remarks {
    pub findings: Vec<Finding>,
    pub notes: Vec<Finding>,
}

impl Remarks {
    pub fn add(&mut self, finding: Finding) {
        let list = if finding.severity == Severity::Finding { &mut self.findings } else { &mut self.notes };
        list.push(finding);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().chain(&self.notes)
    }
}

impl StepResult {
    pub fn label(&self) -> String {
        format!("{}/{}", self.group, self.name)
    }
}

impl std::fmt::Display for LostValues {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let documents = crate::text::count(self.documents, "sampled document");
        match &self.field {
            Some(field) => write!(f, "{}.{field} in {documents}", self.collection)?,
            None => write!(f, "{documents} of {}", self.collection)?,
        }
        self.example.as_ref().map_or(Ok(()), |example| write!(f, ", such as {example}"))
    }
}

impl Rehearsal {
    pub fn remarks(&self) -> impl Iterator<Item = &Finding> {
        self.patches
            .iter()
            .flat_map(|patch| patch.remarks.iter())
            .chain(&self.failure)
            .chain(self.overall.iter())
    }

    pub fn findings(&self) -> usize {
        self.remarks().filter(|finding| finding.severity == Severity::Finding).count()
    }
}
