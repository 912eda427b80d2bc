//! Reads the records of the npm tool, which hold the text of each function but none of its helpers.

use std::sync::Arc;

use super::{
    canonical,
    fingerprint::{self, Fingerprints},
};
use crate::{
    error::Result,
    model::ScriptId,
    script::{Analyzer, Bundle, Code, Difference, Export, Script, source::REBUILT},
};

/// The decoded bodies of `test`, `up` and `down`, where present.
pub type Bodies = [Option<String>; 3];

/// Builds a script from the bodies that parse. Returns `None` if the body of `up` is missing or does not
/// parse.
pub fn restore(analyzer: &Analyzer, id: &ScriptId, bodies: &Bodies) -> Option<Script> {
    let path = format!("{}/{}.js", id.group, id.stem());
    let text = match id.kind().is_versioned() {
        true => {
            as_export(analyzer, Export::Up, bodies)?;
            let exports = Export::ALL.iter().filter_map(|export| as_export(analyzer, *export, bodies));
            REBUILT.to_owned() + &exports.collect::<String>()
        }
        false => bodies[Export::Up as usize].clone()?,
    };
    analyzer.restore(id, Arc::new(Bundle::single(path, &text))).ok()
}

/// The npm tool's format is not documented, so a body is tried as a function, a method and a declaration.
fn as_export(analyzer: &Analyzer, export: Export, bodies: &Bodies) -> Option<String> {
    let (name, body) = (export.name(), bodies[export as usize].as_deref()?.trim().trim_end_matches(';'));
    let (keyword, method) =
        body.strip_prefix("async ").map_or(("function", body), |rest| ("async function", rest));
    let forms = [
        format!("export const {name} = ({body}\n);\n"),
        format!("export const {name} = ({keyword} {method}\n);\n"),
        format!("export {body}\n;\n"),
        format!("{body}\n;\n"),
    ];
    forms.into_iter().find(|text| {
        let is_function = |code: &Code<'_>| {
            code.value(name).is_some_and(|value| value.expr.is_fn_expr() || value.expr.is_arrow())
        };
        analyzer.with(&Bundle::single("stored.js".into(), text), is_function).unwrap_or(false)
    })
}

/// Compares only the exported functions, because the record holds no helpers.
pub fn difference(analyzer: &Analyzer, stored: &Script, local: &Script) -> Result<Difference> {
    if !local.id.kind().is_versioned() {
        return fingerprint::difference(analyzer, stored, local);
    }
    differing(analyzer, stored, local).map(|exports| Difference::of(&exports))
}

pub fn differing(analyzer: &Analyzer, stored: &Script, local: &Script) -> Result<Vec<Export>> {
    Ok(own_forms(analyzer, stored)?.differing(&own_forms(analyzer, local)?))
}

fn own_forms(analyzer: &Analyzer, script: &Script) -> Result<Fingerprints> {
    analyzer.with(&script.bundle, |code| {
        let form = |export: Export| Some(canonical::value_form(code.value(export.name())?.expr.into_owned()));
        Fingerprints(Export::ALL.map(|export| form(export).unwrap_or_default()))
    })
}
