//! A write of a background patch that has no checkpoint, in a patch that does not say that it may start again.

use super::{LintFinding, writes_in};
use crate::script::{Code, Export, Script};

/// These go on from a checkpoint, or do no harm the second time. What the last four send shows only when they run.
const MAY_RESUME: [&str; 10] = [
    "updateMany",
    "deleteMany",
    "backfill",
    "createIndex",
    "createIndexes",
    "ensureIndex",
    "update",
    "remove",
    "bulkWrite",
    "runCommand",
];

pub fn check(code: &Code<'_>, script: &Script) -> Vec<LintFinding> {
    if script.background.is_none() || script.idempotent {
        return vec![];
    }
    let functions = code.reached_by(Export::Up).into_iter().map(|spot| (spot.0, &code.item(spot).role));
    let writes =
        functions.flat_map(|(file, role)| writes_in(role, true).into_iter().map(move |write| (file, write)));
    let each = writes.filter(|(_, (_, method))| !MAY_RESUME.contains(&method.as_str())).map(|(file, (span, method))| LintFinding {
        code: "background-restarts",
        place: code.place(file, span),
        message: format!("a background patch starts again after each stop, and would repeat this {method}()"),
        remedy: "use updateMany, deleteMany or miri.backfill; or, if a repeat does no harm, add `export const idempotent = true`",
    });
    each.collect()
}
