//! Names that differ only in case, which macOS and Windows treat as the same name.

use std::collections::{HashMap, HashSet};

use super::{LintFinding, start_of};
use crate::script::{Analyzer, Script};

pub fn check(analyzer: &Analyzer, scripts: &[Script]) -> Vec<LintFinding> {
    let mut first_spelling = HashMap::new();
    let mut reported = HashSet::new();
    let each = scripts.iter().filter_map(|script| {
        let (name, twin) = [script.id.group.clone(), script.id.to_string()].into_iter().find_map(|name| {
            let first: &String = first_spelling.entry(name.to_lowercase()).or_insert_with(|| name.clone());
            (*first != name && reported.insert(name.clone())).then(|| (name, first.clone()))
        })?;
        Some(LintFinding {
            code: "case-clash",
            place: start_of(analyzer, script),
            message: format!("{name} and {twin} differ only in case, so some file systems hold just one"),
            remedy: "rename one of them",
        })
    });
    each.collect()
}
