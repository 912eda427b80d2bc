//! A patch that computes from a field which an earlier one takes away, as after a late merge.

use super::{LintFinding, start_of};
use crate::{
    model::Kind,
    plan::hazards::taken_input,
    script::{Analyzer, Script},
};

pub fn check(analyzer: &Analyzer, scripts: &[Script]) -> Vec<LintFinding> {
    let (mut earlier, mut findings) = (vec![], vec![]);
    for script in scripts.iter().filter(|script| script.id.kind().is_versioned()) {
        if script.id.kind() == Kind::Patch {
            findings.extend(taken_input::find(&script.footprints.up, &earlier).into_iter().map(|input| {
                LintFinding {
                    code: "taken-input",
                    place: start_of(analyzer, script),
                    message: input.sentence(),
                    remedy: "write it for the data as that patch leaves it, or `sync` will stop at it",
                }
            }));
        }
        earlier.push((&script.id, &script.footprints.up));
    }
    findings
}
