//! A file that is still as `miri create` wrote it.

use super::LintFinding;
use crate::script::Code;

pub fn check(code: &Code<'_>) -> Vec<LintFinding> {
    vec![LintFinding {
        code: "unwritten",
        place: code.place(0, swc_common::DUMMY_SP),
        message: "the file is not written yet, and `sync` refuses it".into(),
        remedy: "replace what `miri create` put there, or delete the file",
    }]
}
