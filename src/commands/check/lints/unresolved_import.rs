//! An import that will fail when the script runs.

use super::LintFinding;
use crate::{
    model::Kind,
    script::{
        Code,
        imports::{ImportTarget, resolve},
    },
};

pub fn check(code: &Code<'_>, kind: Kind) -> Vec<LintFinding> {
    let mut findings = vec![];
    for (position, file) in code.bundle.files.iter().enumerate() {
        for (specifier, span) in code.modules[position].specifiers() {
            // If the `mongodb` package is not installed, a driver-style script gets mongosh's own driver.
            let is_provided =
                file.linked(specifier).is_some() || (kind == Kind::Driver && specifier == "mongodb");
            if !is_provided
                && matches!(resolve(&code.root.join(&file.path), specifier), ImportTarget::Missing)
            {
                findings.push(LintFinding {
                    code: "unresolved-import",
                    place: code.place(position, span),
                    message: format!("cannot find `{specifier}`"),
                    remedy: "install the package, or correct the path or `paths` in tsconfig.json",
                });
            }
        }
    }
    findings
}
