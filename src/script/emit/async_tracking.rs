//! Lets the worker see the script's `async` functions that nobody awaits. A function that waits for a hash or
//! an HTTP reply has no database call in flight, but may still write later.

use swc_common::{DUMMY_SP, Spanned, util::take::Take};
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitMut, VisitMutWith, VisitWith};

use super::nodes::{call, identifier, member_of};
use crate::script::{Role, analysis::calls, syntax};

/// The global function that an `async` function calls when it starts. `unawaited.js` defines it.
const BEGIN: &str = "__miriBeginAsync";
const END: &str = "__miriEndAsync";

/// Rewrites the body of each `async` function as `const END = BEGIN(); try { body } finally { END(); }`.
pub struct Announcer;

impl Announcer {
    /// Returns `None` for code that calls `Promise.race` or `Promise.any`, whose losers are meant to be left
    /// running.
    pub fn for_code<'a>(roles: impl Iterator<Item = &'a Role>) -> Option<Self> {
        let mut races = false;
        for node in roles.filter_map(Role::node) {
            calls::each_call(&node, true, &mut |call| {
                races |= calls::method(call).is_some_and(|name| name == "race" || name == "any");
            });
        }
        (!races).then_some(Self)
    }
}

impl VisitMut for Announcer {
    fn visit_mut_function(&mut self, function: &mut Function) {
        function.visit_mut_children_with(self);
        if let (true, Some(body)) = (function.is_async && !function.is_generator, &mut function.body) {
            announce(&mut body.stmts);
        }
    }

    fn visit_mut_arrow_expr(&mut self, arrow: &mut ArrowExpr) {
        arrow.visit_mut_children_with(self);
        if !arrow.is_async {
            return;
        }
        let mut stmts = match &mut *arrow.body {
            ArrowFunctionBody::FunctionBody(body) => body.stmts.take(),
            ArrowFunctionBody::Expr(value) => {
                vec![ReturnStmt { span: DUMMY_SP, arg: Some(value.take()) }.into()]
            }
        };
        announce(&mut stmts);
        *arrow.body = ArrowFunctionBody::FunctionBody(FunctionBody { span: DUMMY_SP, stmts });
    }
}

fn announce(body: &mut Vec<Stmt>) {
    // A function that is sent to a worker thread as text finds no `BEGIN`, and `Function()` does nothing.
    let begin = BinExpr {
        span: DUMMY_SP,
        op: BinaryOp::LogicalOr,
        left: member_of("globalThis", BEGIN).into(),
        right: identifier("Function").into(),
    };
    let begin = ParenExpr { span: DUMMY_SP, expr: begin.into() };
    let block = |stmts| BlockStmt { stmts, ..Default::default() };
    let begun = VarDeclarator {
        span: DUMMY_SP,
        name: Ident::from(END).into(),
        init: Some(call(begin.into(), None)),
        definite: false,
    };
    let ended = ExprStmt { span: DUMMY_SP, expr: call(identifier(END), None) };
    let directives = directives(body).len();
    let guarded = TryStmt {
        span: DUMMY_SP,
        block: block(body.split_off(directives)),
        handler: None,
        finalizer: Some(block(vec![ended.into()])),
    };
    body.extend([
        VarDecl { kind: VarDeclKind::Const, decls: vec![begun], ..Default::default() }.into(),
        guarded.into(),
    ]);
}

fn directives(body: &[Stmt]) -> &[Stmt] {
    &body[..body.iter().take_while(|first| first.as_expr().is_some_and(|first| first.expr.is_lit())).count()]
}

/// Does the work of `Announcer` for a script that runs from its own text. The insertions stand between marker
/// comments, by which `functions.js` removes them from `toString()`.
pub fn announced_text(text: &str) -> String {
    let mut insertions = Insertions(vec![]);
    syntax::parse("script.js", text).iter().for_each(|(program, _)| program.visit_with(&mut insertions));
    let (mut announced, mut copied) = (String::new(), 0);
    insertions.0.sort_by_key(|(at, _)| *at);
    for (at, code) in &insertions.0 {
        announced.extend([&text[copied..*at], "/*<miri*/", code, "/*miri>*/"]);
        copied = *at;
    }
    announced + &text[copied..]
}

struct Insertions(Vec<(usize, String)>);

impl Insertions {
    fn around(&mut self, (start, end): (usize, usize), [before, after]: [&str; 2]) {
        let (open, close) = if before.is_empty() { (";", "") } else { ("{", "}") };
        self.0
            .push((start, format!("{open}const {END} = (globalThis.{BEGIN} || Function)(); try {{{before}")));
        self.0.push((end, format!("{after}}} finally {{ {END}(); }}{close}")));
    }

    fn in_body(&mut self, body: &FunctionBody) {
        let inside = syntax::range(body.span);
        let start =
            directives(&body.stmts).last().map_or(inside.start + 1, |last| syntax::range(last.span()).end);
        self.around((start, inside.end - 1), ["", ""]);
    }
}

/// Inner functions are visited first, since one may end at the same offset as its outer function.
impl Visit for Insertions {
    fn visit_function(&mut self, function: &Function) {
        function.visit_children_with(self);
        if let (true, Some(body)) = (function.is_async && !function.is_generator, &function.body) {
            self.in_body(body);
        }
    }

    fn visit_arrow_expr(&mut self, arrow: &ArrowExpr) {
        arrow.visit_children_with(self);
        match &*arrow.body {
            _ if !arrow.is_async => {}
            ArrowFunctionBody::FunctionBody(body) => self.in_body(body),
            ArrowFunctionBody::Expr(value) => {
                let value = syntax::range(value.span());
                self.around((value.start, value.end), [" return (", ")"]);
            }
        }
    }
}
