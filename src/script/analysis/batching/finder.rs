//! Finds the single writes of a script, and for each whether its result or its error can be seen.

use std::collections::{BTreeSet, HashSet};

use swc_common::{Span, Spanned};
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitWith};

use super::SINGLE_WRITES;
use crate::{
    model::{Kind, shell_methods::Method},
    script::{
        Code, Export, Role,
        analysis::{Spot, calls},
        syntax::{as_member, member_name},
    },
};

const IS_USED: &str = "its result is used";
const NOT_AWAITED: &str = "it is not awaited";
const IN_TRY: &str = "a `catch` or `finally` would see its error";
const IN_FUNCTION: &str = "miri cannot tell what the caller of its function does with the result or an error";
const READS: [&str; 6] =
    ["find", "findOne", "aggregate", "countDocuments", "distinct", "estimatedDocumentCount"];
const LOOPING_METHODS: [&str; 4] = ["forEach", "map", "flatMap", "reduce"];

pub struct Write {
    pub method: &'static str,
    /// The file and the line.
    pub line: String,
    pub obstacle: Option<&'static str>,
    pub is_repeated: bool,
    /// Another database call of the same loop.
    pub beside: Option<String>,
    pub lacks_id: bool,
}

/// What is known of the functions that have names. A name is the position of its file, and its binding.
#[derive(Default)]
pub struct Functions {
    /// Some use of the name is not a call whose outcome is dropped.
    watched: HashSet<(usize, Id)>,
    repeated: HashSet<(usize, Id)>,
    asynchronous: HashSet<(usize, Id)>,
}

impl Functions {
    /// The longest chain of calls that is followed.
    pub const DEEPEST: usize = 12;

    pub fn facts(&self) -> usize {
        self.watched.len() + self.repeated.len() + self.asynchronous.len()
    }
}

/// What holds for the code that is being visited.
#[derive(Clone, Copy, Default)]
struct Position {
    /// Why no write here may wait.
    obstacle: Option<&'static str>,
    is_repeated: bool,
    /// A promise that is returned from here is awaited.
    awaits_returns: bool,
    in_generator: bool,
}

pub struct Finder<'a> {
    code: &'a Code<'a>,
    functions: &'a mut Functions,
    /// Without mongosh's implicit awaits, a call needs an `await`.
    is_driver_style: bool,
    /// The file and the span of the function that miri calls.
    entry: Option<(usize, Span)>,
    file: usize,
    position: Position,
    writes: Vec<Write>,
    /// The database calls of the innermost loop, as they are written.
    calls_in_loop: BTreeSet<String>,
    doubt: Option<String>,
}

impl<'a> Finder<'a> {
    pub fn search(
        code: &'a Code<'a>,
        spots: &[Spot],
        kind: Kind,
        export: Export,
        functions: &'a mut Functions,
    ) -> (Vec<Write>, Option<String>) {
        let entry = code.value(export.name()).map(|value| (value.spot.0, value.expr.span()));
        let (position, writes, calls_in_loop, doubt) = Default::default();
        let mut finder = Self {
            code,
            functions,
            is_driver_style: kind == Kind::Driver,
            entry,
            file: 0,
            position,
            writes,
            calls_in_loop,
            doubt,
        };
        for spot in spots {
            finder.file = spot.0;
            match &code.item(*spot).role {
                Role::Export { value, .. } if spot.0 == 0 && value.is_ident() => {}
                role => role.node().iter().for_each(|node| node.visit_with(&mut finder)),
            }
        }
        (finder.writes, finder.doubt)
    }

    fn at(&mut self, position: Position, visit: impl FnOnce(&mut Self)) {
        let outer = std::mem::replace(&mut self.position, position);
        visit(self);
        self.position = outer;
    }

    fn in_loop(&mut self, visit: impl FnOnce(&mut Self)) {
        let (first, outer) = (self.writes.len(), std::mem::take(&mut self.calls_in_loop));
        self.at(Position { is_repeated: true, ..self.position }, visit);
        let calls = std::mem::replace(&mut self.calls_in_loop, outer);
        for write in self.writes[first..].iter_mut().filter(|write| write.beside.is_none()) {
            let is_own_loop = calls.iter().any(|call| call.ends_with(write.method));
            let other = calls.iter().rfind(|call| !call.ends_with(write.method)).or(calls.iter().nth(1));
            write.beside = other.filter(|_| is_own_loop).cloned();
        }
    }

    /// Visits an expression whose value is dropped.
    fn dropped(&mut self, expr: &Expr, is_awaited: bool) {
        match expr.unwrap_parens() {
            Expr::Await(awaited) => self.dropped(&awaited.arg, true),
            Expr::Bin(both) if both.op.may_short_circuit() => {
                both.left.visit_with(self);
                self.dropped(&both.right, is_awaited);
            }
            Expr::Cond(choice) => {
                choice.test.visit_with(self);
                [&choice.cons, &choice.alt].into_iter().for_each(|branch| self.dropped(branch, is_awaited));
            }
            Expr::Unary(UnaryExpr { op: UnaryOp::Void, arg, .. }) => self.dropped(arg, false),
            Expr::Call(call) => {
                let is_async = call
                    .callee
                    .as_expr()
                    .and_then(|callee| callee.as_ident())
                    .is_some_and(|name| self.is_async(name));
                let needs_await = self.is_driver_style || is_async;
                self.call(call, (needs_await && !is_awaited).then_some(NOT_AWAITED));
            }
            other => other.visit_with(self),
        }
    }

    fn is_async(&self, name: &Ident) -> bool {
        self.functions.asynchronous.contains(&(self.file, name.to_id()))
    }

    /// Notes that the function of this name runs from here.
    fn runs(&mut self, name: &Ident, obstacle: Option<&'static str>) {
        self.functions.watched.extend(obstacle.map(|_| (self.file, name.to_id())));
        self.functions.repeated.extend(self.position.is_repeated.then(|| (self.file, name.to_id())));
    }

    fn call(&mut self, call: &CallExpr, obstacle: Option<&'static str>) {
        let (obstacle, callee) =
            (obstacle.or(self.position.obstacle), call.callee.as_expr().map(|callee| callee.unwrap_parens()));
        let (Some(member), Some(name)) = (callee.and_then(as_member), calls::method(call)) else {
            match callee {
                Some(Expr::Ident(name)) => self.runs(name, obstacle),
                Some(Expr::Member(_) | Expr::This(_)) => {
                    self.doubt = Some("the script calls a function that it computes".into())
                }
                _ => {}
            }
            callee.into_iter().filter(|callee| !callee.is_ident()).for_each(|callee| callee.visit_with(self));
            return call.args.visit_with(self);
        };
        member.obj.visit_with(self);
        self.note(call, &name, obstacle);
        let Some((callback, rest)) =
            call.args.split_first().filter(|_| LOOPING_METHODS.contains(&name.as_str()))
        else {
            return call.args.visit_with(self);
        };

        // mongosh's `forEach` waits for each call. Only that of a cursor waits for an `async` callback too.
        let obstacle = obstacle.or((name != "forEach" || self.is_driver_style).then_some(IN_FUNCTION));
        let is_cursor = is_cursor(&member.obj);
        let unless_awaited = |is_async: bool| obstacle.or((is_async && !is_cursor).then_some(NOT_AWAITED));
        self.in_loop(|finder| match callback.expr.unwrap_parens() {
            Expr::Ident(name) => finder.runs(name, unless_awaited(finder.is_async(name))),
            Expr::Arrow(arrow) => finder.arrow(arrow, unless_awaited(arrow.is_async), true),
            Expr::Fn(FnExpr { function, .. }) => {
                finder.function(function, unless_awaited(function.is_async), true)
            }
            other => other.visit_with(finder),
        });
        rest.visit_with(self);
    }

    fn note(&mut self, call: &CallExpr, name: &str, obstacle: Option<&'static str>) {
        let first = call.args.first().map(|first| first.expr.unwrap_parens());
        let takes_callback = first.is_some_and(|first| first.is_arrow() || first.is_fn_expr());
        if (READS.contains(&name) && !takes_callback)
            || Method::named(name).is_some_and(Method::always_writes)
        {
            let written = self.code.text(self.file, call.callee.span()).unwrap_or(name);
            self.calls_in_loop.insert(written.split_whitespace().collect());
        }
        // The shell's old methods call the single writes, and `call` or `bind` may reach one by a computed name.
        let is_old_write = ["update", "remove", "save"].contains(&name)
            && !call.args.is_empty()
            && (name != "update" || call.args.len() > 1);
        if is_old_write || ["call", "apply", "bind"].contains(&name) {
            self.doubt = Some(format!("the script uses `{name}`"));
        }
        let Some(method) = SINGLE_WRITES.into_iter().find(|method| *method == name) else { return };
        let is_id = |key: &PropOrSpread| calls::key_of(key).is_none_or(|key| key == "_id");
        let lacks_id = method != "insertOne"
            && first.and_then(Expr::as_object).is_some_and(|filter| !filter.props.iter().any(is_id));
        let line = format!(
            "{}:{}",
            self.code.bundle.files[self.file].path,
            self.code.place(self.file, call.span).line
        );
        self.writes.push(Write {
            method,
            line,
            obstacle,
            is_repeated: self.position.is_repeated,
            beside: None,
            lacks_id,
        });
    }

    fn inside(
        &self,
        span: Span,
        is_async: bool,
        obstacle: Option<&'static str>,
        is_repeated: bool,
    ) -> Position {
        let is_entry = self.entry == Some((self.file, span));
        Position {
            obstacle,
            is_repeated,
            awaits_returns: is_entry || is_async || self.is_driver_style,
            in_generator: false,
        }
    }

    fn function(&mut self, function: &Function, obstacle: Option<&'static str>, is_repeated: bool) {
        let (in_generator, obstacle) =
            (function.is_generator, obstacle.or(function.is_generator.then_some(IN_FUNCTION)));
        let position =
            Position { in_generator, ..self.inside(function.span, function.is_async, obstacle, is_repeated) };
        self.at(position, |finder| function.visit_children_with(finder));
    }

    fn arrow(&mut self, arrow: &ArrowExpr, obstacle: Option<&'static str>, is_repeated: bool) {
        self.at(self.inside(arrow.span, arrow.is_async, obstacle, is_repeated), |finder| {
            arrow.params.visit_with(finder);
            match &*arrow.body {
                ArrowFunctionBody::Expr(value) => finder.dropped(value, finder.position.awaits_returns),
                block => block.visit_with(finder),
            }
        });
    }

    /// Returns the obstacle in the function of this name, and whether it runs in a loop.
    fn named(&mut self, name: &Ident, is_async: bool) -> (Option<&'static str>, bool) {
        let key = (self.file, name.to_id());
        self.functions.asynchronous.extend(is_async.then(|| key.clone()));
        (self.functions.watched.contains(&key).then_some(IN_FUNCTION), self.functions.repeated.contains(&key))
    }

    fn unless_entry(&self, span: Span) -> Option<&'static str> {
        (self.entry != Some((self.file, span))).then_some(IN_FUNCTION)
    }

    fn mentioned(&mut self, name: &str) {
        if SINGLE_WRITES.contains(&name) {
            self.doubt = Some(format!("the script uses `{name}` other than by calling it"));
        }
    }
}

/// Whether the expression is a query's cursor, such as `db.users.find().sort(…)`.
fn is_cursor(expr: &Expr) -> bool {
    let Some(call) = expr.unwrap_parens().as_call() else { return false };
    match calls::method(call).as_deref() {
        Some("find" | "aggregate") => true,
        Some("sort" | "limit" | "skip" | "hint" | "batchSize" | "noCursorTimeout" | "projection") => call
            .callee
            .as_expr()
            .and_then(|callee| as_member(callee))
            .is_some_and(|member| is_cursor(&member.obj)),
        _ => false,
    }
}

impl Visit for Finder<'_> {
    fn visit_stmt(&mut self, statement: &Stmt) {
        match statement {
            Stmt::Expr(alone) => self.dropped(&alone.expr, false),
            Stmt::Return(ReturnStmt { arg: Some(value), .. }) => {
                self.dropped(value, self.position.awaits_returns)
            }
            Stmt::ForOf(each) => {
                each.right.visit_with(self);
                each.left.visit_with(self);
                self.in_loop(|finder| each.body.visit_with(finder));
            }
            Stmt::For(_) | Stmt::ForIn(_) | Stmt::While(_) | Stmt::DoWhile(_) => {
                self.in_loop(|finder| statement.visit_children_with(finder))
            }
            Stmt::Try(guarded) => {
                // An error in the loop that drives a generator runs the generator's `finally`.
                if self.position.in_generator && guarded.finalizer.is_some() {
                    self.doubt = Some(IN_TRY.into());
                }
                self.at(Position { obstacle: Some(IN_TRY), ..self.position }, |finder| {
                    guarded.visit_children_with(finder)
                });
            }
            other => other.visit_children_with(self),
        }
    }

    fn visit_call_expr(&mut self, call: &CallExpr) {
        self.call(call, Some(IS_USED));
    }

    fn visit_fn_decl(&mut self, declared: &FnDecl) {
        let (obstacle, is_repeated) = self.named(&declared.ident, declared.function.is_async);
        self.function(&declared.function, obstacle, is_repeated);
    }

    fn visit_var_declarator(&mut self, declared: &VarDeclarator) {
        match (declared.name.as_ident(), declared.init.as_deref().map(Expr::unwrap_parens)) {
            (Some(name), Some(Expr::Arrow(arrow))) => {
                let (obstacle, is_repeated) = self.named(name, arrow.is_async);
                self.arrow(arrow, obstacle, is_repeated);
            }
            (Some(name), Some(Expr::Fn(FnExpr { function, .. }))) => {
                let (obstacle, is_repeated) = self.named(name, function.is_async);
                self.function(function, obstacle, is_repeated);
            }
            _ => declared.visit_children_with(self),
        }
    }

    fn visit_function(&mut self, function: &Function) {
        self.function(function, self.unless_entry(function.span), self.position.is_repeated);
    }

    fn visit_arrow_expr(&mut self, arrow: &ArrowExpr) {
        self.arrow(arrow, self.unless_entry(arrow.span), self.position.is_repeated);
    }

    fn visit_class(&mut self, class: &Class) {
        self.at(Position { obstacle: Some(IN_FUNCTION), ..self.position }, |finder| {
            class.visit_children_with(finder)
        });
    }

    fn visit_getter_prop(&mut self, getter: &GetterProp) {
        self.at(Position { obstacle: Some(IN_FUNCTION), ..self.position }, |finder| {
            getter.visit_children_with(finder)
        });
    }

    fn visit_setter_prop(&mut self, setter: &SetterProp) {
        self.at(Position { obstacle: Some(IN_FUNCTION), ..self.position }, |finder| {
            setter.visit_children_with(finder)
        });
    }

    fn visit_ident(&mut self, name: &Ident) {
        self.runs(name, Some(IN_FUNCTION));
        self.mentioned(&name.sym);
    }

    fn visit_member_expr(&mut self, member: &MemberExpr) {
        member_name(member).inspect(|name| self.mentioned(name));
        member.visit_children_with(self);
    }

    fn visit_str(&mut self, text: &Str) {
        self.mentioned(text.value.as_str().unwrap_or_default());
    }

    fn visit_key_value_pat_prop(&mut self, taken: &KeyValuePatProp) {
        taken.key.as_ident().inspect(|name| self.mentioned(&name.sym));
        taken.visit_children_with(self);
    }

    fn visit_prop_name(&mut self, key: &PropName) {
        if key.as_ident().is_some_and(|name| name.sym == "forEach") {
            self.doubt = Some("the script has a `forEach` of its own".into());
        }
        key.visit_children_with(self);
    }
}
