//! What `miri check` finds in files that parse. One rule per file.

mod async_for_each;
mod background_restarts;
mod case_clash;
mod constant_test;
mod date_order;
mod export_type;
mod likely_superseded;
mod mongosh_traps;
mod taken_input;
mod test_writes;
#[cfg(test)]
mod tests;
mod top_level_write;
mod unmarked_removal;
mod unresolved_import;
mod unwritten;
mod wide_up;

use serde::Serialize;
use swc_common::Span;

use crate::{
    error::Result,
    model::Kind,
    script::{Analyzer, Code, Role, Script, analysis::calls},
    text::Place,
};

/// A problem that one rule found, with its place in a file and advice on how to fix it.
#[derive(Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub struct LintFinding {
    pub code: &'static str,
    #[serde(flatten)]
    pub place: Place,
    pub message: String,
    pub remedy: &'static str,
}

pub fn check(analyzer: &Analyzer, scripts: &[Script]) -> Result<Vec<LintFinding>> {
    let mut findings = vec![];
    for script in scripts {
        findings.extend(analyzer.with(&script.bundle, |code| {
            let mut found: Vec<LintFinding> = match script.id.kind() {
                _ if script.draft => unwritten::check(code),
                Kind::Patch => [
                    constant_test::check(code),
                    test_writes::check(code, script),
                    top_level_write::check(code),
                    background_restarts::check(code, script),
                    async_for_each::check(code),
                ]
                .into_iter()
                .flatten()
                .collect(),
                Kind::Driver => async_for_each::check(code),
                _ => {
                    [async_for_each::check, mongosh_traps::check].iter().flat_map(|rule| rule(code)).collect()
                }
            };
            found.extend(unresolved_import::check(code, script.id.kind()));
            found.extend(export_type::check(script));
            found
        })?);
    }
    findings.extend(case_clash::check(analyzer, scripts));
    findings.extend(date_order::check(analyzer, scripts));
    // A finding in a helper is reported once, however many scripts import the helper.
    let mut seen = std::collections::HashSet::new();
    findings.retain(|finding| seen.insert((finding.code, finding.place.to_string())));
    Ok(findings)
}

/// Runs the rules whose results are only notes, which do not change the exit code.
pub fn notes(analyzer: &Analyzer, scripts: &[Script]) -> Vec<LintFinding> {
    [likely_superseded::check, wide_up::check, taken_input::check, unmarked_removal::check]
        .iter()
        .flat_map(|rule| rule(analyzer, scripts))
        .collect()
}

/// The start of the script's file, which is the place of a finding about the script as a whole.
fn start_of(analyzer: &Analyzer, script: &Script) -> Place {
    Place { excerpt: String::new(), ..Place::new(analyzer.shown(&script.bundle.files[0].path), "", 0) }
}

fn writes_in(role: &Role, into_functions: bool) -> Vec<(Span, String)> {
    role.node().map(|node| calls::writes(&node, into_functions)).unwrap_or_default()
}

fn all_items<'a>(code: &'a Code<'_>) -> impl Iterator<Item = (usize, &'a Role)> {
    code.modules
        .iter()
        .enumerate()
        .flat_map(|(file, module)| module.items.iter().map(move |item| (file, &item.role)))
}
