//! An export whose type keeps the script from running.

use super::Finding;
use crate::script::Script;

pub fn check(script: &Script) -> impl Iterator<Item = Finding> {
    script.mistyped.iter().map(|export| Finding {
        code: "export-type",
        place: export.place.clone(),
        message: export.message(),
        remedy: "write its value out, since miri reads it without running the script",
    })
}
