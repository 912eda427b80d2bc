//! Finds the plain scripts that must run in mongosh's global scope, as a file given to mongosh does:
//! what they `load()` sees their variables and their `db`.

use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitWith};

use crate::script::{
    Code, Role,
    syntax::{Scopes, is_global},
};

pub(super) fn needs_global_scope(code: &Code<'_>) -> bool {
    let module = &code.modules[0];
    let mut search = Search { scopes: module.scopes, loads: false, needs_wrapper: module.is_esm, depth: 0 };
    for role in module.items.iter().map(|item| &item.role) {
        search.needs_wrapper |=
            !matches!(role, Role::Declaration { .. } | Role::Statement(_) | Role::Directive);
        role.node().inspect(|node| node.visit_with(&mut search));
    }
    search.loads && !search.needs_wrapper && code.bundle.files.len() == 1
}

struct Search {
    scopes: Scopes,
    loads: bool,
    /// It has what mongosh itself would refuse in a file.
    needs_wrapper: bool,
    /// Of functions.
    depth: usize,
}

impl Search {
    fn enter(&mut self, function: &impl VisitWith<Self>) {
        self.depth += 1;
        function.visit_children_with(self);
        self.depth -= 1;
    }
}

impl Visit for Search {
    fn visit_expr(&mut self, expr: &Expr) {
        self.loads |= is_global(expr, "load", self.scopes);
        self.needs_wrapper |= (expr.is_await_expr() && self.depth == 0)
            || expr.as_call().is_some_and(|call| call.callee.is_import());
        expr.visit_children_with(self);
    }

    fn visit_stmt(&mut self, statement: &Stmt) {
        let awaits = statement.as_for_of().is_some_and(|each| each.is_await);
        self.needs_wrapper |= self.depth == 0 && (awaits || statement.is_return_stmt());
        statement.visit_children_with(self);
    }

    fn visit_function(&mut self, function: &Function) {
        self.enter(function);
    }

    fn visit_arrow_expr(&mut self, arrow: &ArrowExpr) {
        self.enter(arrow);
    }
}
