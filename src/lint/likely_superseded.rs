//! A patch whose fields a later one takes away. Whether it is Superseded, only a database can tell.

use super::{Finding, start_of};
use crate::{
    plan::lineage::likely_pairs,
    script::{Analyzer, Script},
};

pub fn check(analyzer: &Analyzer, scripts: &[Script]) -> Vec<Finding> {
    let each = likely_pairs(scripts).into_iter().map(|(earlier, later, taken)| Finding {
        code: "likely-superseded",
        place: start_of(analyzer, earlier),
        message: format!("{} takes {taken}, which it works on", later.id),
        remedy: "miri asks the data before each repair; `export const supersedes = […]` in the later patch settles it",
    });
    each.collect()
}
