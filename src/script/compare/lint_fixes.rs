//! Erases from a tree what a rename or a linter's safe fix may change. It runs before `canonical`, which
//! erases the scopes that are needed here.

use swc_common::{DUMMY_SP, SyntaxContext, util::take::Take};
use swc_ecma_ast::*;
use swc_ecma_visit::{VisitMut, VisitMutWith};

use super::canonical::as_arrow;
use crate::script::syntax::{Scopes, as_member, is_global, member_name, string_value};

/// Replaces each declared name with a number.
pub struct Renamer<'a> {
    pub scopes: Scopes,
    pub number: &'a mut dyn FnMut(&Ident) -> usize,
}

impl VisitMut for Renamer<'_> {
    fn visit_mut_ident(&mut self, name: &mut Ident) {
        // A label has no scope.
        if name.ctxt != self.scopes.global && name.ctxt != SyntaxContext::empty() {
            name.sym = format!("#{}", (self.number)(name)).into();
        }
    }
}

/// Rewrites the spellings that a linter's safe fixes treat as equivalent into a single one.
pub struct Unfixer(pub Scopes);

/// The parts of a string concatenation or a template. Returns `None` unless the result is surely a string.
fn parts(expr: &Expr) -> Option<Vec<Expr>> {
    match expr {
        Expr::Lit(Lit::Str(_)) => Some(vec![expr.clone()]),
        Expr::Tpl(template) => {
            let mut all = vec![];
            for (position, part) in template.quasis.iter().enumerate() {
                all.push(Str { span: DUMMY_SP, value: part.cooked.clone()?, raw: None }.into());
                all.extend(
                    template
                        .exprs
                        .get(position)
                        .map(|inner| parts(inner).unwrap_or(vec![(**inner).clone()]))
                        .unwrap_or_default(),
                );
            }
            Some(all)
        }
        Expr::Bin(BinExpr { op: BinaryOp::Add, left, right, .. }) => match (parts(left), parts(right)) {
            (None, None) => None,
            (start, end) => Some(
                [start.unwrap_or(vec![(**left).clone()]), end.unwrap_or(vec![(**right).clone()])].concat(),
            ),
        },
        _ => None,
    }
}

fn template(parts: Vec<Expr>) -> Expr {
    let (mut texts, mut exprs) = (vec![String::new()], vec![]);
    for part in parts {
        match (part.as_lit().and_then(|literal| literal.as_str()?.value.as_atom()), texts.last_mut()) {
            (Some(more), Some(last)) => last.push_str(more),
            _ => {
                exprs.push(Box::new(part));
                texts.push(String::new());
            }
        }
    }
    let part = |text: String| TplElement {
        span: DUMMY_SP,
        tail: false,
        cooked: Some(text.into()),
        raw: Default::default(),
    };
    Tpl { span: DUMMY_SP, exprs, quasis: texts.into_iter().map(part).collect() }.into()
}

fn leaves(statement: &Stmt) -> bool {
    match statement {
        Stmt::Return(_) | Stmt::Throw(_) | Stmt::Break(_) | Stmt::Continue(_) => true,
        Stmt::Block(block) => block.stmts.last().is_some_and(leaves),
        Stmt::If(choice) => leaves(&choice.cons) && choice.alt.as_deref().is_some_and(leaves),
        _ => false,
    }
}

fn variable(declarator: VarDeclarator) -> Stmt {
    VarDecl { kind: VarDeclKind::Let, decls: vec![declarator], ..Default::default() }.into()
}

/// Appends a statement to `flat` with as little nesting as possible. Blocks can go, because each name carries
/// its scope.
fn flatten(statement: Stmt, flat: &mut Vec<Stmt>) {
    match statement {
        Stmt::Block(block) => block.stmts.into_iter().for_each(|inner| flatten(inner, flat)),
        Stmt::If(mut choice) if leaves(&choice.cons) => {
            let otherwise = choice.alt.take();
            flat.push(choice.into());
            otherwise.into_iter().for_each(|otherwise| flatten(*otherwise, flat));
        }
        Stmt::Decl(Decl::Var(declared)) => flat.extend(declared.decls.into_iter().map(variable)),
        Stmt::Decl(Decl::Fn(FnDecl { ident, function, .. })) => {
            let value = as_arrow(FnExpr { ident: None, function });
            flat.push(variable(VarDeclarator {
                span: DUMMY_SP,
                name: ident.into(),
                init: Some(value.into()),
                definite: false,
            }))
        }
        Stmt::Expr(ExprStmt { expr, .. }) if string_value(&expr).is_some_and(|text| text == "use strict") => {
        }
        other => flat.push(other),
    }
}

impl Unfixer {
    /// The older spelling of a global's member or of a call, such as `parseInt` for `Number.parseInt`.
    fn respelt(&self, expr: &Expr) -> Option<Expr> {
        let global = |name: &str| Expr::from(Ident::new(name.into(), DUMMY_SP, self.0.global));
        let named = |expr: &Expr, owner: &str| {
            as_member(expr).filter(|member| is_global(&member.obj, owner, self.0)).and_then(member_name)
        };
        if let Some(member) = named(expr, "Number") {
            return match member.as_str() {
                "parseInt" | "parseFloat" | "NaN" => Some(global(&member)),
                "POSITIVE_INFINITY" => Some(global("Infinity")),
                "NEGATIVE_INFINITY" => Some(
                    UnaryExpr { span: DUMMY_SP, op: UnaryOp::Minus, arg: global("Infinity").into() }.into(),
                ),
                _ => None,
            };
        }
        let (callee, arguments) = match expr {
            Expr::Call(call) => (&**call.callee.as_expr()?, call.args.as_slice()),
            Expr::New(new) => (&*new.callee, new.args.as_deref().unwrap_or_default()),
            _ => return None,
        };
        let is_maker = |names: &[&str]| names.iter().any(|name| is_global(callee, name, self.0));
        let strings: Option<Vec<String>> =
            arguments.iter().map(|argument| string_value(&argument.expr)).collect();
        match arguments {
            _ if arguments.iter().any(|argument| argument.spread.is_some()) => None,
            [base, power] if named(callee, "Math").is_some_and(|name| name == "pow") => Some(
                BinExpr {
                    span: DUMMY_SP,
                    op: BinaryOp::Exp,
                    left: base.expr.clone(),
                    right: power.expr.clone(),
                }
                .into(),
            ),
            [_] | [_, _]
                if is_maker(&["RegExp"])
                    && let Some(strings) = strings =>
            {
                Some(
                    Regex {
                        span: DUMMY_SP,
                        exp: strings[0].as_str().into(),
                        flags: strings.get(1).map_or("", String::as_str).into(),
                    }
                    .into(),
                )
            }
            _ if expr.is_call() && is_maker(&["Error", "TypeError", "RangeError", "Array", "Object"]) => {
                Some(
                    NewExpr {
                        callee: callee.clone().into(),
                        args: Some(arguments.to_vec()),
                        ..Default::default()
                    }
                    .into(),
                )
            }
            // `Object.prototype.hasOwnProperty.call(a, b)` and `a.hasOwnProperty(b)` become `Object.hasOwn(a, b)`.
            _ => {
                let method = as_member(callee)?;
                let asks =
                    |member: &MemberExpr| member_name(member).is_some_and(|name| name == "hasOwnProperty");
                let owner = asks(method).then(|| method.obj.clone().into());
                let is_borrowed = member_name(method)? == "call" && as_member(&method.obj).is_some_and(asks);
                let prop = MemberProp::Ident("hasOwn".into());
                let callee =
                    Callee::Expr(MemberExpr { span: DUMMY_SP, obj: global("Object").into(), prop }.into());
                (owner.is_some() || is_borrowed).then(|| {
                    CallExpr {
                        callee,
                        args: owner.into_iter().chain(arguments.to_vec()).collect(),
                        ..Default::default()
                    }
                    .into()
                })
            }
        }
    }

    /// Where only the truth of a value counts, `!!a` and `Boolean(a)` are `a`.
    fn uncast(&self, test: &mut Box<Expr>) {
        let negated = |expr: &Expr| {
            expr.as_unary().filter(|unary| unary.op == UnaryOp::Bang).map(|unary| unary.arg.clone())
        };
        let cast = test.as_call().filter(|call| {
            call.args.len() == 1
                && call.callee.as_expr().is_some_and(|callee| is_global(callee, "Boolean", self.0))
        });
        if let Some(inner) = cast.map(|call| call.args[0].expr.clone()).or_else(|| negated(&*negated(test)?))
        {
            *test = inner;
        }
    }
}

impl VisitMut for Unfixer {
    fn visit_mut_expr(&mut self, expr: &mut Expr) {
        expr.visit_mut_children_with(self);
        if let Some(older) = self.respelt(expr) {
            *expr = older;
        }
        match expr {
            Expr::Paren(inner) => *expr = *inner.expr.take(),
            Expr::Fn(function) => *expr = as_arrow(function.take()),
            Expr::Cond(CondExpr { test, .. })
            | Expr::Unary(UnaryExpr { op: UnaryOp::Bang, arg: test, .. }) => self.uncast(test),
            Expr::Assign(assignment) => {
                if let (Some(op), AssignTarget::Simple(target)) =
                    (assignment.op.to_update().filter(|op| !op.may_short_circuit()), &assignment.left)
                {
                    let mut value = BinExpr {
                        span: DUMMY_SP,
                        op,
                        left: target.clone().into(),
                        right: assignment.right.take(),
                    }
                    .into();
                    value = parts(&value).map_or(value, template);
                    (assignment.op, *assignment.right) = (AssignOp::Assign, value);
                }
            }
            Expr::Call(CallExpr { callee: Callee::Import(_), args, .. })
                if let Some(name) = args.first().and_then(|from| string_value(&from.expr)) =>
            {
                *args[0].expr = Str::from(name.trim_start_matches("node:")).into()
            }
            Expr::Bin(_) | Expr::Tpl(_) if let Some(parts) = parts(expr) => *expr = template(parts),
            _ => {}
        }
    }

    fn visit_mut_prop_name(&mut self, key: &mut PropName) {
        key.visit_mut_children_with(self);
        // `["__proto__"]` stays computed, because the plain key `__proto__` sets the prototype.
        if let Some(name) = key
            .as_computed()
            .and_then(|computed| string_value(&computed.expr))
            .filter(|name| name != "__proto__")
        {
            *key = PropName::Str(name.as_str().into());
        }
    }

    /// Expands shorthands and methods, so that a key keeps its name when its variable is renamed.
    fn visit_mut_prop(&mut self, property: &mut Prop) {
        let pair = |key: PropName, value: Expr| Prop::KeyValue(KeyValueProp { key, value: value.into() });
        match property {
            Prop::Shorthand(name) => *property = pair(name.clone().into(), name.clone().into()),
            Prop::Method(method) => {
                *property =
                    pair(method.key.take(), FnExpr { ident: None, function: method.function.take() }.into())
            }
            _ => {}
        }
        property.visit_mut_children_with(self);
    }

    fn visit_mut_object_pat_prop(&mut self, property: &mut ObjectPatProp) {
        if let ObjectPatProp::Assign(AssignPatProp { key, value, .. }) = property {
            let name = Box::new(Pat::from(key.clone()));
            let value = value
                .take()
                .map_or(name.clone(), |right| AssignPat { span: DUMMY_SP, left: name, right }.into());
            *property = ObjectPatProp::KeyValue(KeyValuePatProp { key: key.id.clone().into(), value });
        }
        property.visit_mut_children_with(self);
    }

    fn visit_mut_var_decl(&mut self, declared: &mut VarDecl) {
        declared.kind = VarDeclKind::Let;
        declared.visit_mut_children_with(self);
        declared
            .decls
            .iter_mut()
            .for_each(|one| drop(one.init.take_if(|value| is_global(value, "undefined", self.0))));
    }

    fn visit_mut_stmt(&mut self, statement: &mut Stmt) {
        statement.visit_mut_children_with(self);
        if let Stmt::For(ForStmt { init: None, update: None, test: Some(test), body, .. }) = statement {
            *statement = WhileStmt { span: DUMMY_SP, test: test.take(), body: body.take() }.into();
        }
        if let Stmt::If(IfStmt { test, .. })
        | Stmt::While(WhileStmt { test, .. })
        | Stmt::DoWhile(DoWhileStmt { test, .. }) = statement
        {
            self.uncast(test);
        }
    }

    fn visit_mut_stmts(&mut self, statements: &mut Vec<Stmt>) {
        statements.visit_mut_children_with(self);
        std::mem::take(statements).into_iter().for_each(|statement| flatten(statement, statements));
    }
}
