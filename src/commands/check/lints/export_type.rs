//! An export whose type keeps the script from running.

use super::LintFinding;
use crate::script::Script;

pub fn check(script: &Script) -> impl Iterator<Item = LintFinding> {
    script.mistyped.iter().map(|export| LintFinding {
        code: "export-type",
        place: export.place.clone(),
        message: export.message(),
        remedy: "write its value out, since miri reads it without running the script",
    })
}
