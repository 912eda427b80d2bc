//! A write outside any function of a patch, which happens whenever the patch is loaded.

use super::{LintFinding, all_items, writes_in};
use crate::script::{Code, analysis::calls};

pub fn check(code: &Code<'_>) -> Vec<LintFinding> {
    let mut findings = vec![];
    for (file, role) in all_items(code) {
        let mut writes = writes_in(role, false);
        let writes_itself = |name: &str| {
            let declared = code.modules[file].declaration(name);
            declared.is_some_and(|function| role.acts() && !writes_in(&function.role, true).is_empty())
        };
        role.node().inspect(|node| {
            calls::each_call(node, false, &mut |call| {
                let called = call
                    .callee
                    .as_expr()
                    .and_then(|callee| callee.as_ident())
                    .filter(|name| writes_itself(&name.sym));
                writes.extend(called.map(|name| (call.span, name.sym.to_string())));
            })
        });
        findings.extend(writes.into_iter().map(|(span, method)| LintFinding {
            code: "top-level-write",
            place: code.place(file, span),
            message: format!("{method}() runs whenever the patch is loaded, during `status` too"),
            remedy: "move it into up()",
        }));
    }
    findings
}
