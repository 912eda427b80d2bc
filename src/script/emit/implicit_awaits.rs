//! Decides how a script gets mongosh's implicit awaits. mongosh's rewriter can add them to any code, but is
//! slow. Most patches are a few plain statements, to which miri can add the awaits itself.

use swc_common::{DUMMY_SP, Span, Spanned, util::take::Take};
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitMut, VisitMutWith, VisitWith};

use super::nodes::{call, identifier, member_of};
use crate::script::{
    Code, Export, Role,
    analysis::{Slot, Spot, calls::makes_value, references},
    syntax::{self, Scopes, is_global},
};

/// How the implicit awaits get into one file.
pub enum Awaits {
    /// Each call's result is only awaited or returned.
    Unneeded,
    /// miri inserts the awaits. All calls are at the top level or directly in the functions with these spans,
    /// which only miri calls and which can therefore become `async`.
    Inserted(Vec<Span>),
    Rewriter,
}

/// The temporary variable in which inserted code holds a call's result.
pub const RESULT: &str = "__miriCallResult";
const LABEL_LENGTH: usize = 60;

/// Decides how `spots` get their awaits. `called` holds the exports that miri will call, and is `None` for a
/// helper or a plain script.
pub(super) fn awaits(code: &Code<'_>, file: usize, spots: &[Spot], called: Option<&[Export]>) -> Awaits {
    let entries: Vec<Span> =
        called.into_iter().flatten().filter_map(|export| entry(code, *export, spots)).collect();
    let mut calls = AwaitFinder::new(code.modules[file].scopes, &entries);
    for role in spots.iter().map(|spot| &code.item(*spot).role) {
        calls.is_intricate |= matches!(role, Role::Import { .. } | Role::ExportAll { .. });
        role.node().inspect(|node| node.visit_with(&mut calls));
    }
    match (calls.uses_a_result, calls.is_intricate || called.is_none()) {
        (false, _) => Awaits::Unneeded,
        (true, false) => Awaits::Inserted(entries),
        (true, true) => Awaits::Rewriter,
    }
}

/// The span of the export's function, if none of `spots` can call the function.
fn entry(code: &Code<'_>, export: Export, spots: &[Spot]) -> Option<Span> {
    let value = code.value(export.name()).filter(|value| value.spot.0 == 0)?;
    let is_plain = match &*value.expr {
        Expr::Fn(FnExpr { ident, function }) => ident.is_none() && !function.is_generator,
        other => other.is_arrow(),
    };
    // The function is examined without its declaration, which always mentions the function's name.
    let alone = Role::Export { slot: Slot::Whole, value: Box::new(value.expr.clone().into_owned()) };
    let by_itself = code.resolve(0, &references::collect(&alone, code.modules[0].scopes), &mut vec![]);
    let others = spots.iter().filter(|spot| !value.via.contains(spot));
    let mut used = others.flat_map(|spot| code.used_by(*spot, &mut vec![])).chain(by_itself);
    (is_plain && !used.any(|spot| value.via.contains(&spot))).then(|| value.expr.span())
}

struct AwaitFinder<'a> {
    scopes: Scopes,
    entries: &'a [Span],
    /// Whether the code uses a call's result, or goes on after a call, without `await`.
    uses_a_result: bool,
    /// Whether the code needs more from the rewriter than an `await` at each call.
    is_intricate: bool,
    in_other_function: bool,
    in_try: bool,
}

impl<'a> AwaitFinder<'a> {
    fn new(scopes: Scopes, entries: &'a [Span]) -> Self {
        Self {
            scopes,
            entries,
            uses_a_result: false,
            is_intricate: false,
            in_other_function: false,
            in_try: false,
        }
    }

    fn leave_to_rewriter(&mut self) {
        (self.uses_a_result, self.is_intricate) = (true, true);
    }

    /// Visits an expression whose value is awaited or returned.
    fn handed_on(&mut self, expr: &Expr) {
        match expr.unwrap_parens() {
            Expr::Call(call) => call.visit_with(self),
            other => other.visit_with(self),
        }
    }

    fn function(&mut self, span: Span, parameters: &impl VisitWith<Self>, body: &impl VisitWith<Self>) {
        let outer = std::mem::replace(&mut self.in_other_function, true);
        parameters.visit_with(self);
        self.in_other_function = !self.entries.contains(&span);
        body.visit_with(self);
        self.in_other_function = outer;
    }
}

impl Visit for AwaitFinder<'_> {
    fn visit_expr(&mut self, expr: &Expr) {
        match expr {
            Expr::Await(awaited) => return self.handed_on(&awaited.arg),
            Expr::TaggedTpl(_) => self.leave_to_rewriter(),
            // An `await` inside an optional chain would end the chain.
            Expr::OptChain(chain) if !chain.optional || chain.base.is_call() => self.leave_to_rewriter(),
            _ if may_be_pending(expr, self.scopes) => {
                self.uses_a_result = true;
                self.is_intricate |= self.in_other_function;
            }
            // Code from elsewhere may hide a pending call in a value.
            _ => {
                self.is_intricate |=
                    ["load", "require", "eval"].iter().any(|name| is_global(expr, name, self.scopes))
            }
        }
        expr.visit_children_with(self);
    }

    fn visit_callee(&mut self, callee: &Callee) {
        let is_harmless = callee.as_expr().is_some_and(|callee| makes_value(callee, self.scopes));
        self.is_intricate |= !callee.is_expr() || (self.in_other_function && !is_harmless);
        callee.visit_children_with(self);
    }

    fn visit_function(&mut self, function: &Function) {
        self.function(function.span, &function.params, &function.body);
    }

    fn visit_arrow_expr(&mut self, arrow: &ArrowExpr) {
        self.function(arrow.span, &arrow.params, &arrow.body);
    }

    fn visit_arrow_function_body(&mut self, body: &ArrowFunctionBody) {
        match body {
            ArrowFunctionBody::Expr(expr) => self.handed_on(expr),
            block => block.visit_children_with(self),
        }
    }

    fn visit_return_stmt(&mut self, statement: &ReturnStmt) {
        // Inside `try`, the implicit await decides whether `catch` sees a failure.
        self.is_intricate |= self.in_try;
        match &statement.arg {
            Some(returned) if !self.in_try => self.handed_on(returned),
            other => other.visit_with(self),
        }
    }

    fn visit_try_stmt(&mut self, statement: &TryStmt) {
        let outer = std::mem::replace(&mut self.in_try, true);
        statement.visit_children_with(self);
        self.in_try = outer;
    }

    fn visit_catch_clause(&mut self, clause: &CatchClause) {
        // The rewriter takes its own wrapping out of the message of a caught error.
        self.is_intricate |= clause.param.is_some();
        clause.visit_children_with(self);
    }

    fn visit_for_of_stmt(&mut self, statement: &ForOfStmt) {
        // The rewriter lets a plain `for … of` walk a cursor.
        if !statement.is_await {
            self.leave_to_rewriter();
        }
        statement.visit_children_with(self);
    }

    fn visit_getter_prop(&mut self, _: &GetterProp) {
        self.leave_to_rewriter();
    }

    fn visit_setter_prop(&mut self, _: &SetterProp) {
        self.leave_to_rewriter();
    }

    fn visit_class(&mut self, _: &Class) {
        self.leave_to_rewriter();
    }
}

fn may_be_pending(expr: &Expr, scopes: Scopes) -> bool {
    match expr {
        Expr::Call(CallExpr { callee: Callee::Expr(callee), .. }) | Expr::New(NewExpr { callee, .. }) => {
            !makes_value(callee, scopes)
        }
        other => other.is_call(),
    }
}

/// Carries out `Awaits::Inserted`.
pub struct Inserter<'a> {
    pub scopes: Scopes,
    pub entries: &'a [Span],
    /// The text of the file.
    pub text: &'a str,
}

impl Inserter<'_> {
    /// The start of a call's source. V8 quotes the inserted code in its error messages, and `describe.js`
    /// replaces that code with this label.
    fn label(&self, span: Span) -> Expr {
        let source = self.text.get(syntax::range(span));
        let words = source.unwrap_or_default().split_whitespace().flat_map(|word| word.chars().chain([' ']));
        let mut label: Vec<char> = words.take(LABEL_LENGTH).collect();
        let is_cut = label.len() == LABEL_LENGTH;
        label.pop();
        let label = format!("\u{FEFF}{}{}\u{FEFF}", String::from_iter(label), if is_cut { "…" } else { "" });
        Str::from(label).into()
    }
}

impl VisitMut for Inserter<'_> {
    fn visit_mut_function(&mut self, function: &mut Function) {
        function.is_async |= self.entries.contains(&function.span);
        function.visit_mut_children_with(self);
    }

    fn visit_mut_arrow_expr(&mut self, arrow: &mut ArrowExpr) {
        arrow.is_async |= self.entries.contains(&arrow.span);
        arrow.visit_mut_children_with(self);
    }

    /// `call` becomes `(label, result = call, __module.isPending(result) ? await result : result)`.
    fn visit_mut_expr(&mut self, expr: &mut Expr) {
        expr.visit_mut_children_with(self);
        if !may_be_pending(expr, self.scopes) {
            return;
        }
        let result = || Box::new(identifier(RESULT));
        let (span, label) = (DUMMY_SP, self.label(expr.span()));
        let held = AssignExpr {
            span,
            op: AssignOp::Assign,
            left: Ident::from(RESULT).into(),
            right: expr.take().into(),
        };
        let test = call(member_of("__module", "isPending"), Some(identifier(RESULT)));
        let settled = CondExpr { span, test, cons: AwaitExpr { span, arg: result() }.into(), alt: result() };
        let sequence = SeqExpr { span, exprs: vec![label.into(), held.into(), settled.into()] };
        *expr = ParenExpr { span, expr: sequence.into() }.into();
    }
}
