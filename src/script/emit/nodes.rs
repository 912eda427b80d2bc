//! Expressions for the code that miri adds to a script.

use swc_common::{DUMMY_SP, Span};
use swc_ecma_ast::*;
use swc_ecma_visit::{VisitMut, VisitMutWith};

pub fn identifier(name: &str) -> Expr {
    Ident::new_no_ctxt(name.into(), DUMMY_SP).into()
}

pub fn member_of(object: &str, member: &str) -> Expr {
    let prop =
        MemberProp::Computed(ComputedPropName { span: DUMMY_SP, expr: Box::new(Str::from(member).into()) });
    MemberExpr { span: DUMMY_SP, obj: Box::new(identifier(object)), prop }.into()
}

pub fn call(callee: Expr, argument: Option<Expr>) -> Box<Expr> {
    let args = argument.into_iter().map(Into::into).collect();
    CallExpr { callee: Callee::Expr(callee.into()), args, ..Default::default() }.into()
}

pub fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Builds the expression `(first, second)`.
pub fn sequence(first: Expr, second: Box<Expr>) -> Expr {
    let both = SeqExpr { span: DUMMY_SP, exprs: vec![first.into(), second] };
    ParenExpr { span: DUMMY_SP, expr: both.into() }.into()
}

pub fn print<N: VisitMutWith<ForgetSpans> + swc_ecma_codegen::Node>(mut node: N) -> String {
    node.visit_mut_with(&mut ForgetSpans);
    swc_ecma_codegen::to_code(&node)
}

/// Clears all spans, which the printer would otherwise look up in a source map.
pub struct ForgetSpans;

impl VisitMut for ForgetSpans {
    fn visit_mut_span(&mut self, span: &mut Span) {
        *span = DUMMY_SP;
    }
}
