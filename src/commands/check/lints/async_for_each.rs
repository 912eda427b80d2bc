//! `forEach(async …)`, which returns before its callbacks have finished.

use swc_ecma_ast::Expr;

use super::{LintFinding, all_items};
use crate::script::{Code, analysis::calls};

pub fn check(code: &Code<'_>) -> Vec<LintFinding> {
    let mut findings = vec![];
    for (file, node) in all_items(code).filter_map(|(file, role)| Some((file, role.node()?))) {
        calls::each_call(&node, true, &mut |call| {
            let is_async = match call.args.first().map(|callback| callback.expr.unwrap_parens()) {
                Some(Expr::Arrow(arrow)) => arrow.is_async,
                Some(Expr::Fn(declared)) => declared.function.is_async,
                _ => false,
            };
            if is_async && calls::method(call).is_some_and(|method| method == "forEach") {
                findings.push(LintFinding {
                    code: "async-foreach",
                    place: code.place(file, call.span),
                    message:
                        "forEach does not wait for an async callback, so the code after it runs too early"
                            .into(),
                    remedy: "use `for (const item of …)`, or drop `async` and `await` in mongosh code",
                });
            }
        });
    }
    findings
}
