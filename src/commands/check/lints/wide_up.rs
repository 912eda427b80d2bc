//! A patch whose `up()` replaces values in documents that its `test()` does not count.

use super::{LintFinding, start_of};
use crate::{
    model::Kind,
    plan::hazards::wide_up::wider_than_test,
    script::{Analyzer, Script},
};

pub fn check(analyzer: &Analyzer, scripts: &[Script]) -> Vec<LintFinding> {
    let repairable = scripts.iter().filter(|script| script.id.kind() == Kind::Patch && !script.retired);
    let each = repairable.filter_map(|script| {
        let (_, up) = wider_than_test(&script.footprints)?;
        let fields = Vec::from_iter(up.writes.iter().map(String::as_str)).join(", ");
        Some(LintFinding {
            code: "wide-up",
            place: start_of(analyzer, script),
            message: format!("up() writes {fields} in documents of {} that test() does not count", up.at),
            remedy: "give up() the filter of test(), or `sync --degraded` will hold its repairs",
        })
    });
    each.collect()
}
