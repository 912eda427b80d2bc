//! A plain script runs in mongosh's global scope and from its own text, as a file given to mongosh does.

use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitWith};

use super::{
    async_tracking::{Announcer, announced_text},
    native::without_types,
};
use crate::script::{
    Code, Role,
    analysis::Slot,
    syntax::{self, Scopes, is_global},
};

/// Whether a plain script can run unwrapped. It cannot if it imports or exports, or has syntax that mongosh
/// would refuse.
pub fn runs_globally(code: &Code<'_>) -> bool {
    let module = &code.modules[0];
    let mut search = ExportsFinder {
        scopes: module.scopes,
        exports: false,
        tests_for_node: false,
        needs_wrapper: false,
        depth: 0,
    };
    let limit = environments(code);
    let others = module.items.iter().filter(|item| Some(syntax::range(item.span)) != limit);
    for role in others.map(|item| &item.role) {
        search.needs_wrapper |=
            !matches!(role, Role::Declaration { .. } | Role::Statement(_) | Role::Directive);
        role.node().inspect(|node| node.visit_with(&mut search));
    }
    !search.needs_wrapper
        && (!module.is_esm || limit.is_some())
        && (!search.exports || search.tests_for_node)
        && code.bundle.files.len() == 1
}

/// The range of `export const environments = …`, the only export with which a script still runs globally.
fn environments(code: &Code<'_>) -> Option<std::ops::Range<usize>> {
    let items = &code.modules[0].items;
    let mut exports = items.iter().filter(|item| matches!(item.role, Role::Export { .. }));
    let only = exports.next().filter(|_| exports.next().is_none())?;
    let is_it = matches!(&only.role, Role::Export { slot: Slot::Named(name), .. } if name == "environments");
    (is_it && code.text(0, only.span)?.starts_with("export const")).then(|| syntax::range(only.span))
}

/// The text that is run for a script that `runs_globally`.
pub(super) fn source(code: &Code<'_>) -> String {
    let file = &code.bundle.files[0];
    let mut written = file.text.to_string();
    if let Some(start) = environments(code).map(|range| range.start) {
        // The replacement has the same length, so that errors keep their positions.
        written.replace_range(start..start + "export const".len(), "var         ");
    }
    let stripped = without_types(file.path.as_ref(), &written).ok().flatten();
    let text = stripped.as_deref().unwrap_or(&written);
    let roles = code.modules[0].items.iter().map(|item| &item.role);
    if text.contains("async") && Announcer::for_code(roles).is_some() {
        announced_text(text)
    } else {
        text.into()
    }
}

struct ExportsFinder {
    scopes: Scopes,
    /// Whether the script mentions `module` or `exports`.
    exports: bool,
    /// Whether the script checks `typeof module` or `typeof exports`, and so is written for mongosh too.
    tests_for_node: bool,
    /// Whether the script has syntax that mongosh would refuse in a file, such as a top-level `await`.
    needs_wrapper: bool,
    /// How many functions enclose the node that is being visited.
    depth: usize,
}

impl ExportsFinder {
    fn enter(&mut self, function: &impl VisitWith<Self>) {
        self.depth += 1;
        function.visit_children_with(self);
        self.depth -= 1;
    }
}

impl Visit for ExportsFinder {
    fn visit_expr(&mut self, expr: &Expr) {
        let scopes = self.scopes;
        let is_nodes = |expr: &Expr| ["module", "exports"].iter().any(|name| is_global(expr, name, scopes));
        self.exports |= is_nodes(expr);
        self.tests_for_node |=
            expr.as_unary().is_some_and(|unary| unary.op == UnaryOp::TypeOf && is_nodes(&unary.arg));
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
