//! A patch whose fields a later patch removes. Only the data can tell whether the patch is Superseded.

use super::{LintFinding, start_of};
use crate::{
    plan::hazards::taken_fields::likely_pairs,
    script::{Analyzer, Script},
};

pub fn check(analyzer: &Analyzer, scripts: &[Script]) -> Vec<LintFinding> {
    let each = likely_pairs(scripts).into_iter().map(|(earlier, later, taken)| LintFinding {
        code: "likely-superseded",
        place: start_of(analyzer, earlier),
        message: format!("{} takes {taken}, which it works on", later.id),
        remedy: "miri asks the data before each repair; `export const supersedes = […]` in the later patch settles it",
    });
    each.collect()
}
