//! Reads nodes of the syntax tree in the same way, however they are spelt.

use swc_common::SyntaxContext;
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitWith};

/// The contexts that mark an identifier as declared at the top level, or nowhere in the file.
#[derive(Clone, Copy)]
pub struct Scopes {
    pub top: SyntaxContext,
    pub global: SyntaxContext,
}

pub fn is_global(expr: &Expr, name: &str, scopes: Scopes) -> bool {
    expr.unwrap_parens().as_ident().is_some_and(|ident| ident.sym == name && ident.ctxt == scopes.global)
}

/// A string literal, or a template without substitutions.
pub fn string_value(expr: &Expr) -> Option<String> {
    match expr.unwrap_parens() {
        Expr::Lit(Lit::Str(text)) => Some(text.value.to_atom_lossy().to_string()),
        Expr::Tpl(template) if template.exprs.is_empty() => {
            Some(template.quasis.first()?.cooked.as_ref()?.to_atom_lossy().to_string())
        }
        _ => None,
    }
}

pub fn member_name(member: &MemberExpr) -> Option<String> {
    match &member.prop {
        MemberProp::Ident(name) => Some(name.sym.to_string()),
        MemberProp::Computed(computed) => string_value(&computed.expr),
        MemberProp::PrivateName(_) => None,
    }
}

/// The member access in `a.b` or `a?.b`.
pub fn as_member(expr: &Expr) -> Option<&MemberExpr> {
    match expr.unwrap_parens() {
        Expr::Member(member) => Some(member),
        Expr::OptChain(chain) => match &*chain.base {
            OptChainBase::Member(member) => Some(member),
            OptChainBase::Call(_) => None,
        },
        _ => None,
    }
}

/// The specifier of `require("…")`.
pub fn required(call: &CallExpr, scopes: Scopes) -> Option<String> {
    // A `require` that is declared at the top level comes from `createRequire`, and counts too.
    let callee = call.callee.as_expr()?.unwrap_parens().as_ident()?;
    (callee.sym == "require" && [scopes.global, scopes.top].contains(&callee.ctxt)).then_some(())?;
    string_value(&call.args.first()?.expr)
}

pub fn key_name(key: &PropName) -> Option<String> {
    match key {
        PropName::Ident(name) => Some(name.sym.to_string()),
        PropName::Str(name) => Some(name.value.to_atom_lossy().to_string()),
        PropName::Num(number) if number.value.fract() == 0.0 && number.value < 1e15 => {
            Some(number.value.to_string())
        }
        _ => None,
    }
}

pub fn declared_names(declaration: &Decl) -> Vec<String> {
    match declaration {
        Decl::Fn(FnDecl { ident, .. }) | Decl::Class(ClassDecl { ident, .. }) => vec![ident.sym.to_string()],
        other => bindings(other).iter().map(|name| name.sym.to_string()).collect(),
    }
}

/// The names that a declaration's patterns bind.
pub fn bindings(declaration: &impl VisitWith<Bindings>) -> Vec<Ident> {
    let mut bindings = Bindings(vec![]);
    declaration.visit_with(&mut bindings);
    bindings.0
}

pub struct Bindings(Vec<Ident>);

impl Visit for Bindings {
    fn visit_binding_ident(&mut self, name: &BindingIdent) {
        self.0.push(name.id.clone());
    }

    fn visit_expr(&mut self, _: &Expr) {}
}

/// The strings of an array literal, if it holds nothing but string literals.
pub fn plain_strings(list: &Expr) -> Option<Vec<String>> {
    let text =
        |item: &Option<ExprOrSpread>| string_value(&item.as_ref().filter(|item| item.spread.is_none())?.expr);
    list.as_array()?.elems.iter().map(text).collect()
}
