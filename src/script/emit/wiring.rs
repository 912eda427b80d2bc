//! Prints one item of a wrapper, with all that miri adds to it.

use std::collections::HashMap;

use swc_common::{DUMMY_SP, Span, SyntaxContext};
use swc_ecma_ast::*;
use swc_ecma_codegen::to_code;
use swc_ecma_visit::{VisitMut, VisitMutWith, VisitWith};

use super::{
    async_tracking::Announcer,
    function_text::Originals,
    implicit_awaits::Inserter,
    nodes::{identifier, member_of},
    traps::Mender,
};

/// Points imported names, `import()` and `import.meta` at the wrapper's `__module`.
pub struct Wiring<'a> {
    pub inserter: Option<Inserter<'a>>,
    pub announcer: Option<Announcer>,
    pub mender: Option<Mender>,
    pub originals: Option<Originals<'a>>,
    /// Whether to disable a function's `'use strict'`, as mongosh's rewriter does.
    pub is_sloppy: bool,
    pub top: SyntaxContext,
    /// For each imported name, the number of its import and the member.
    pub imports: HashMap<String, (usize, Option<String>)>,
}

impl<'a> Wiring<'a> {
    pub fn print<N>(&mut self, mut node: N) -> String
    where
        N: VisitMutWith<Self> + VisitMutWith<Announcer> + VisitMutWith<Inserter<'a>> + swc_ecma_codegen::Node,
        N: VisitMutWith<Mender> + VisitMutWith<Originals<'a>> + VisitWith<Originals<'a>>,
    {
        self.originals.iter_mut().for_each(|originals| node.visit_with(originals));
        self.mender.iter_mut().for_each(|mender| node.visit_mut_with(mender));
        self.inserter.iter_mut().for_each(|inserter| node.visit_mut_with(inserter));
        self.announcer.iter_mut().for_each(|announcer| node.visit_mut_with(announcer));
        self.originals.iter_mut().for_each(|originals| node.visit_mut_with(originals));
        node.visit_mut_with(self);
        to_code(&node)
    }

    fn imported(&self, name: &Ident) -> Option<Expr> {
        let (number, member) = self.imports.get(name.sym.as_str()).filter(|_| name.ctxt == self.top)?;
        let namespace = format!("__import{number}");
        Some(member.as_deref().map_or_else(|| identifier(&namespace), |member| member_of(&namespace, member)))
    }
}

impl VisitMut for Wiring<'_> {
    fn visit_mut_span(&mut self, span: &mut Span) {
        *span = DUMMY_SP;
    }

    fn visit_mut_expr(&mut self, expr: &mut Expr) {
        let replacement = match expr {
            Expr::Ident(name) => self.imported(name),
            Expr::MetaProp(MetaPropExpr { kind: MetaPropKind::ImportMeta, .. }) => {
                Some(member_of("__module", "meta"))
            }
            _ => None,
        };
        match replacement {
            Some(replacement) => *expr = replacement,
            None => expr.visit_mut_children_with(self),
        }
    }

    fn visit_mut_function_body(&mut self, body: &mut FunctionBody) {
        body.visit_mut_children_with(self);
        if self.is_sloppy && body.stmts.first().is_some_and(Stmt::is_use_strict) {
            body.stmts.insert(0, EmptyStmt { span: DUMMY_SP }.into());
        }
    }

    fn visit_mut_callee(&mut self, callee: &mut Callee) {
        match callee {
            Callee::Import(_) => *callee = Callee::Expr(Box::new(member_of("__module", "import"))),
            _ => callee.visit_mut_children_with(self),
        }
    }

    fn visit_mut_prop(&mut self, property: &mut Prop) {
        if let Some(name) = property.as_shorthand().filter(|name| self.imported(name).is_some()) {
            *property = Prop::KeyValue(KeyValueProp { key: name.clone().into(), value: name.clone().into() });
        }
        property.visit_mut_children_with(self);
    }
}
