//! A patch that takes a field away before the deploy, in a project whose other patches wait for that.

use super::{LintFinding, start_of};
use crate::{
    model::footprint::ANY,
    plan::history::overlap::named,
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
        let takers = script
            .footprints
            .up
            .0
            .iter()
            .filter(|touch| touch.removed_fields().iter().any(|field| field != ANY));
        let removed: Vec<String> = takers.map(|touch| named(&touch.at, &touch.removed_fields())).collect();
        (!removed.is_empty()).then(|| LintFinding {
            code: "unmarked-removal",
            place: start_of(analyzer, script),
            message: format!(
                "it takes {} away while the old version of the application may still run",
                removed.join(", ")
            ),
            remedy: "add `export const afterDeploy = true`, or `= false` if no running version uses that",
        })
    });
    each.collect()
}
