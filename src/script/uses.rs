//! What a piece of code refers to outside itself.

use swc_ecma_ast::{CallExpr, Callee, Expr, Ident, Lit, MemberExpr, MemberProp, OptChainBase, ThisExpr};
use swc_ecma_visit::{Visit, VisitWith};

use super::parse::Scopes;

/// `path` holds the members taken from the thing. With it, a patch that calls `helpers.a()` does not
/// depend on `helpers.b`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Use {
    Local {
        name: String,
        path: Vec<String>,
    },
    /// `require("…")` or `import("…")` inside other code.
    Module {
        from: String,
        path: Vec<String>,
    },
    /// `exports` or `module.exports`.
    Exports {
        path: Vec<String>,
    },
    This {
        path: Vec<String>,
    },
}

pub fn collect<N: VisitWith<Collector>>(node: &N, scopes: Scopes) -> Vec<Use> {
    let mut collector = Collector { scopes, uses: vec![] };
    node.visit_with(&mut collector);
    collector.uses.dedup();
    collector.uses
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

/// `a.b` or `a?.b`.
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
    call.callee.as_expr().filter(|callee| is_global(callee, "require", scopes))?;
    string_value(&call.args.first()?.expr)
}

pub struct Collector {
    scopes: Scopes,
    uses: Vec<Use>,
}

impl Collector {
    fn identifier(&mut self, ident: &Ident, mut path: Vec<String>) {
        if ident.ctxt == self.scopes.top {
            self.uses.push(Use::Local { name: ident.sym.to_string(), path });
        } else if ident.ctxt == self.scopes.global && ident.sym == "exports" {
            self.uses.push(Use::Exports { path });
        } else if ident.ctxt == self.scopes.global
            && ident.sym == "module"
            && path.first().is_some_and(|first| first == "exports")
        {
            self.uses.push(Use::Exports { path: path.split_off(1) });
        }
    }

    fn call(&mut self, call: &CallExpr, path: Vec<String>) {
        let imported =
            matches!(call.callee, Callee::Import(_)).then(|| string_value(&call.args.first()?.expr));
        match (required(call, self.scopes), imported.flatten()) {
            (Some(from), _) => self.uses.push(Use::Module { from, path }),
            // Its members are a promise's.
            (_, Some(from)) => self.uses.push(Use::Module { from, path: vec![] }),
            _ => call.visit_children_with(self),
        }
    }
}

impl Visit for Collector {
    fn visit_ident(&mut self, ident: &Ident) {
        self.identifier(ident, vec![]);
    }

    fn visit_this_expr(&mut self, _: &ThisExpr) {
        self.uses.push(Use::This { path: vec![] });
    }

    fn visit_call_expr(&mut self, call: &CallExpr) {
        self.call(call, vec![]);
    }

    fn visit_member_expr(&mut self, outermost: &MemberExpr) {
        let (mut member, mut path) = (outermost, vec![]);
        loop {
            match member_name(member) {
                Some(name) => path.insert(0, name),
                None => {
                    path.clear();
                    member.prop.visit_with(self);
                }
            }
            let Some(inner) = as_member(&member.obj) else { break };
            member = inner;
        }
        match member.obj.unwrap_parens() {
            Expr::Ident(ident) => self.identifier(ident, path),
            Expr::This(_) => self.uses.push(Use::This { path }),
            Expr::Call(call) => self.call(call, path),
            other => other.visit_with(self),
        }
    }
}
