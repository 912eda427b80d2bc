//! Records of the npm tool, which hold each function's text and nothing that it reaches.

use std::sync::Arc;

use super::{Analyzer, Bundle, Difference, Export, Script, canonical, compare::Fingerprints};
use crate::{error::Result, project::ScriptId};

/// The decoded bodies of `test`, `up` and `down`, where present.
pub type Bodies = [Option<String>; 3];

/// In the text, so that it survives the journal.
const REBUILT: &str = "// Rebuilt from a record of the npm tool.\n";

impl Script {
    /// Such code may lack helpers and statements that its file has, so it must never upgrade a record.
    pub fn is_rebuilt(&self) -> bool {
        self.bundle.files[0].text.starts_with(REBUILT)
    }
}

impl Analyzer {
    /// A script made of the bodies that can be read, if `up` is among them.
    pub fn restore_legacy(&self, id: &ScriptId, bodies: &Bodies) -> Option<Script> {
        let path = format!("{}/{}.js", id.group, id.stem());
        let text = match id.kind().is_versioned() {
            true => {
                self.as_export(Export::Up, bodies)?;
                let exports = Export::ALL.iter().filter_map(|export| self.as_export(*export, bodies));
                REBUILT.to_owned() + &exports.collect::<String>()
            }
            false => bodies[Export::Up as usize].clone()?,
        };
        self.restore(id, Arc::new(Bundle::single(path, &text))).ok()
    }

    /// The layout is unpublished, so a body is tried as a function, a method and a declaration.
    fn as_export(&self, export: Export, bodies: &Bodies) -> Option<String> {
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
            let is_function = |code: &super::Code<'_>| {
                code.value(name).is_some_and(|value| value.expr.is_fn_expr() || value.expr.is_arrow())
            };
            self.with(&Bundle::single("stored.js".into(), text), is_function).unwrap_or(false)
        })
    }

    /// Compares function against function: the record knows nothing of helpers.
    pub fn legacy_difference(&self, stored: &Script, local: &Script) -> Result<Difference> {
        if !local.id.kind().is_versioned() {
            return self.difference(stored, local);
        }
        self.legacy_differing(stored, local).map(|exports| Difference::of(&exports))
    }

    pub fn legacy_differing(&self, stored: &Script, local: &Script) -> Result<Vec<Export>> {
        Ok(self.own_forms(stored)?.differing(&self.own_forms(local)?))
    }

    fn own_forms(&self, script: &Script) -> Result<Fingerprints> {
        self.with(&script.bundle, |code| {
            let form =
                |export: Export| Some(canonical::value_form(code.value(export.name())?.expr.into_owned()));
            Fingerprints(Export::ALL.map(|export| form(export).unwrap_or_default()))
        })
    }
}
