//! A `test` whose result cannot depend on the data.

use swc_common::Spanned;
use swc_ecma_ast::{ArrowExpr, ArrowFunctionBody, Expr, Function, ReturnStmt};
use swc_ecma_visit::{Visit, VisitWith};

use super::LintFinding;
use crate::script::{Code, Export, analysis::calls};

pub fn check(code: &Code<'_>) -> Vec<LintFinding> {
    let Some(test) = code.value("test") else { return vec![] };
    let mut returns = Returns(vec![]);
    match &*test.expr {
        Expr::Arrow(arrow) => match &*arrow.body {
            ArrowFunctionBody::Expr(value) => returns.note(Some(value)),
            body => body.visit_with(&mut returns),
        },
        Expr::Fn(declared) => declared.function.body.visit_with(&mut returns),
        _ => return vec![],
    }
    let mut calls = false;
    for node in code.reached_by(Export::Test).into_iter().filter_map(|spot| code.item(spot).role.node()) {
        calls::each_call(&node, true, &mut |_| calls = true);
    }
    let always_the_same = returns.0.iter().all(|literal| literal.is_some() && *literal == returns.0[0]);
    if calls && !always_the_same {
        return vec![];
    }
    vec![LintFinding {
        code: "constant-test",
        place: code.place(test.spot.0, test.expr.span()),
        message:
            "test() does not depend on the data: at 0 up() never runs, and above 0 the patch stays Degraded"
                .into(),
        remedy: "return the count of the documents that still need the patch",
    }]
}

/// Collects each returned value: `Some` for a number literal, and `None` for anything else.
struct Returns(Vec<Option<f64>>);

impl Returns {
    fn note(&mut self, value: Option<&Expr>) {
        self.0.push(value.and_then(|value| Some(value.unwrap_parens().as_lit()?.as_num()?.value)));
    }
}

impl Visit for Returns {
    fn visit_return_stmt(&mut self, statement: &ReturnStmt) {
        self.note(statement.arg.as_deref());
    }

    fn visit_function(&mut self, _: &Function) {}

    fn visit_arrow_expr(&mut self, _: &ArrowExpr) {}
}
