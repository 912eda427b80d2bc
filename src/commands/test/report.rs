//! What `miri test` has found.

use std::path::PathBuf;

use serde::Serialize;

use crate::{
    commands::rehearse::{Finding, Severity},
    scratch::compare::CollectionChange,
};

/// The outcome of `miri test`.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct TestReport {
    /// One entry for each example, in the order of the patches.
    pub cases: Vec<CaseReport>,
    /// What `sync --degraded` would say on documents of today's shape, and is no one example's fault.
    pub history: Vec<Problem>,
    /// The files whose `after` was written.
    pub updated: Vec<PathBuf>,
}

/// The outcome of one example.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct CaseReport {
    /// The patch, as `group/name`.
    pub patch: String,
    /// The example's name.
    pub name: String,
    /// The file that holds it.
    pub file: String,
    /// The line on which it begins.
    pub line: usize,
    /// None of its problems is a failure.
    pub passed: bool,
    /// Its failures and its notes.
    pub problems: Vec<Problem>,
    /// How long its own patch took on it.
    pub duration_ms: u64,
}

/// A failure or a note.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The word that `miri explain` describes it by.
    pub code: &'static str,
    /// It makes `miri test` exit 3.
    pub fails: bool,
    /// What is wrong, in one sentence.
    pub message: String,
    /// The evidence, such as the lines of a diff.
    pub details: Vec<String>,
}

impl TestReport {
    /// Whether every example has passed, and the history has no failure.
    pub fn has_passed(&self) -> bool {
        self.cases.iter().all(|case| case.passed) && self.history.iter().all(|problem| !problem.fails)
    }
}

impl Problem {
    pub(super) fn new(finding: Finding) -> Self {
        let details = finding.details.iter().flat_map(|detail| detail.lines().map(String::from));
        Self {
            code: finding.code.name(),
            fails: finding.severity == Severity::Finding,
            details: details.chain(finding.changes.iter().flat_map(describe)).collect(),
            message: finding.message,
        }
    }
}

fn describe(change: &CollectionChange) -> Vec<String> {
    let counts = [(change.inserted, "inserted"), (change.changed, "changed"), (change.deleted, "deleted")];
    let counts =
        counts.into_iter().filter(|(number, _)| *number > 0).map(|(number, verb)| format!("{number} {verb}"));
    let parts: Vec<String> = counts.chain(change.definitions.iter().cloned()).collect();
    let example = change
        .example
        .iter()
        .flat_map(|example| [format!("  - {}", example.before), format!("  + {}", example.after)]);
    std::iter::once(format!("{}: {}", change.collection, parts.join(", "))).chain(example).collect()
}
