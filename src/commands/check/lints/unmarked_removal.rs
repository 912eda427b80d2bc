//! A patch that takes a field away before the deploy, in a project whose other patches wait for that.

use super::{LintFinding, start_of};
use crate::{
    plan::history::overlap::removed_by,
    script::{Analyzer, Script},
};

pub fn check(analyzer: &Analyzer, scripts: &[Script]) -> Vec<LintFinding> {
    if !scripts.iter().any(Script::is_after_deploy) {
        return vec![];
    }
    let is_unmarked = |script: &&Script| {
        script.id.kind().is_versioned() && script.after_deploy.is_none() && script.replaces.is_empty()
    };
    let each = scripts.iter().filter(is_unmarked).filter_map(|script| {
        let removed = removed_by(&script.footprints.up)?;
        Some(LintFinding {
            code: "unmarked-removal",
            place: start_of(analyzer, script),
            message: format!(
                "it takes {removed} away while the old version of the application may still run"
            ),
            remedy: "add `export const afterDeploy = true`, or `= false` if no running version uses that",
        })
    });
    each.collect()
}
