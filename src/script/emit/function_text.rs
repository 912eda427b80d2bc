//! A function that is passed to the database is sent as its text. The wrapper reprints functions, so each
//! carries the text that its author wrote, which `js-prelude/mongosh/functions.js` gives to `toString()`.

use std::collections::HashMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use swc_common::{DUMMY_SP, Span, util::take::Take};
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitMut, VisitMutWith, VisitWith};

use super::nodes::{print, sequence};
use crate::script::syntax;

/// Saves the text of each function before miri adds code to it, and embeds that text in the function
/// afterwards.
pub struct Originals<'a> {
    /// The text of the file. It is `None` for TypeScript, which the server could not run.
    pub text: Option<&'a str>,
    /// The functions that only miri calls.
    pub exempt: Vec<Span>,
    pub found: HashMap<Span, String>,
}

impl Originals<'_> {
    fn note(&mut self, span: Span, function: impl FnOnce() -> Expr) {
        if span.is_dummy() || self.exempt.contains(&span) || self.found.contains_key(&span) {
            return;
        }
        let written = self.text.and_then(|text| text.get(syntax::range(span)));
        let original = written.map_or_else(|| print(function()), String::from);
        self.found.insert(span, STANDARD.encode(original));
    }

    fn note_function(&mut self, name: Option<&Ident>, function: &Function) {
        self.note(function.span, || {
            FnExpr { ident: name.cloned(), function: function.clone().into() }.into()
        });
    }

    fn mark(&self, span: Span, kind: &str) -> Option<Expr> {
        Some(Str::from(format!("<{kind}>{}", self.found.get(&span)?)).into())
    }

    fn mark_body(&self, span: Span, body: &mut FunctionBody) {
        body.stmts.extend(
            self.mark(span, "miri").map(|mark| ExprStmt { span: DUMMY_SP, expr: mark.into() }.into()),
        );
    }
}

impl Visit for Originals<'_> {
    fn visit_fn_decl(&mut self, declared: &FnDecl) {
        self.note_function(Some(&declared.ident), &declared.function);
        declared.visit_children_with(self);
    }

    fn visit_fn_expr(&mut self, value: &FnExpr) {
        self.note_function(value.ident.as_ref(), &value.function);
        value.visit_children_with(self);
    }

    fn visit_function(&mut self, function: &Function) {
        self.note_function(None, function);
        function.visit_children_with(self);
    }

    fn visit_arrow_expr(&mut self, arrow: &ArrowExpr) {
        self.note(arrow.span, || arrow.clone().into());
        arrow.visit_children_with(self);
    }
}

impl VisitMut for Originals<'_> {
    fn visit_mut_function(&mut self, function: &mut Function) {
        function.visit_mut_children_with(self);
        function.body.iter_mut().for_each(|body| self.mark_body(function.span, body));
    }

    fn visit_mut_arrow_expr(&mut self, arrow: &mut ArrowExpr) {
        arrow.visit_mut_children_with(self);
        match &mut *arrow.body {
            ArrowFunctionBody::FunctionBody(body) => self.mark_body(arrow.span, body),
            // The body stays an expression. A backfill's checkpoint recognizes its `update` by the words in
            // its text, and a `return` would add one.
            ArrowFunctionBody::Expr(value) => {
                if let Some(mark) = self.mark(arrow.span, "miri-arrow") {
                    **value = sequence(mark, value.take());
                }
            }
        }
    }
}
