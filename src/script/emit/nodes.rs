//! Expressions for the code that miri adds to a script.

use swc_common::DUMMY_SP;
use swc_ecma_ast::*;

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
