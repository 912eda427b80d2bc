//! Statements, and the patterns that bind names.

use swc_ecma_ast::*;

use super::Interpreter;
use crate::script::analysis::footprint::{
    builtins,
    heap::{Object, UNKNOWN, Value},
};

impl<'a> Interpreter<'a> {
    pub(super) fn hoist(&mut self, statements: &'a [Stmt], scope: usize) {
        for declared in statements.iter().filter_map(|statement| statement.as_decl()?.as_fn_decl()) {
            let function = self.function(&declared.function, scope);
            self.heap.scopes[scope].variables.insert(declared.ident.to_id(), function);
        }
    }

    pub(super) fn block(&mut self, statements: &'a [Stmt], scope: usize) {
        self.hoist(statements, scope);
        statements.iter().for_each(|statement| self.statement(statement, scope));
    }

    fn declare(&mut self, declared: &'a VarDecl, scope: usize) {
        for variable in &declared.decls {
            let value = variable.init.as_ref().map_or(Value::Absent, |value| self.value(value, scope));
            self.bind(&variable.name, value, scope);
        }
    }

    pub(super) fn statement(&mut self, statement: &'a Stmt, scope: usize) {
        match statement {
            Stmt::Block(block) => self.block(&block.stmts, scope),
            Stmt::Decl(Decl::Var(declared)) => self.declare(declared, scope),
            Stmt::Decl(Decl::Class(declared)) => {
                let class = self.class(&declared.class, scope);
                self.heap.scopes[scope].variables.insert(declared.ident.to_id(), class);
            }
            Stmt::Expr(ExprStmt { expr, .. }) | Stmt::Throw(ThrowStmt { arg: expr, .. }) => {
                drop(self.value(expr, scope))
            }
            Stmt::Return(ReturnStmt { arg: Some(returned), .. }) => {
                let value = self.value(returned, scope);
                self.heap.scopes[scope].returned.push(value);
            }
            Stmt::If(choice) => {
                self.value(&choice.test, scope);
                [&choice.cons]
                    .into_iter()
                    .chain(&choice.alt)
                    .for_each(|branch| self.statement(branch, scope));
            }
            Stmt::Labeled(LabeledStmt { body, .. }) | Stmt::With(WithStmt { body, .. }) => {
                self.statement(body, scope)
            }
            Stmt::Switch(choice) => {
                self.value(&choice.discriminant, scope);
                choice.cases.iter().for_each(|case| self.block(&case.cons, scope));
            }
            Stmt::Try(guarded) => {
                let blocks =
                    [&guarded.block].into_iter().chain(guarded.handler.iter().map(|handler| &handler.body));
                blocks.chain(&guarded.finalizer).for_each(|block| self.block(&block.stmts, scope));
            }
            Stmt::While(WhileStmt { test, body, .. }) | Stmt::DoWhile(DoWhileStmt { test, body, .. }) => {
                self.repeat(&[test], body, scope)
            }
            Stmt::For(counted) => {
                match &counted.init {
                    Some(VarDeclOrExpr::VarDecl(declared)) => self.declare(declared, scope),
                    Some(VarDeclOrExpr::Expr(start)) => drop(self.value(start, scope)),
                    None => {}
                }
                let head: Vec<&Expr> =
                    counted.test.iter().chain(&counted.update).map(|part| &**part).collect();
                self.repeat(&head, &counted.body, scope);
            }
            Stmt::ForOf(ForOfStmt { left, right, body, .. })
            | Stmt::ForIn(ForInStmt { left, right, body, .. }) => {
                let mut over = self.value(right, scope);
                if statement.is_for_in() {
                    over =
                        builtins::call_static(&mut self.heap, "Object", "keys", &[over]).unwrap_or(UNKNOWN);
                }
                for item in self.heap.items(&over).0 {
                    match left {
                        ForHead::VarDecl(declared) => {
                            declared.decls.iter().for_each(|one| self.bind(&one.name, item.clone(), scope))
                        }
                        ForHead::Pat(pattern) => self.bind(pattern, item, scope),
                        ForHead::UsingDecl(_) => {}
                    }
                    self.statement(body, scope);
                }
            }
            _ => {}
        }
    }

    /// Runs a loop twice, so that the start of the body sees what the end of the body assigns.
    fn repeat(&mut self, head: &[&'a Expr], body: &'a Stmt, scope: usize) {
        for _ in 0..2 {
            head.iter().for_each(|part| drop(self.value(part, scope)));
            if self.spend() {
                self.statement(body, scope);
            }
        }
    }

    pub(super) fn spend(&mut self) -> bool {
        if self.heap.footprint.0.len() > super::super::budget::MAX_COLLECTIONS {
            self.heap.budget.spend_all();
        }
        let may_go_on = self.heap.budget.step();
        if !may_go_on {
            self.give_up();
        }
        may_go_on
    }

    pub(super) fn bind(&mut self, pattern: &'a Pat, value: Value, scope: usize) {
        match pattern {
            Pat::Ident(name) => drop(self.heap.scopes[scope].variables.insert(name.to_id(), value)),
            Pat::Assign(optional) => {
                let value = self.or_default(value, Some(&optional.right), scope);
                self.bind(&optional.left, value, scope);
            }
            Pat::Rest(rest) => self.bind(&rest.arg, value, scope),
            Pat::Array(list) => {
                for (position, part) in list
                    .elems
                    .iter()
                    .enumerate()
                    .filter_map(|(position, part)| Some((position, part.as_ref()?)))
                {
                    let item = if part.is_rest() {
                        value.clone()
                    } else {
                        self.heap.member(&value, &position.to_string())
                    };
                    self.bind(part, item, scope);
                }
            }
            Pat::Object(object) => self.bind_members(object, &value, scope),
            _ => {}
        }
    }

    pub(super) fn bind_members(&mut self, pattern: &'a ObjectPat, value: &Value, scope: usize) {
        let mut rest = Object::default();
        builtins::spread(&self.heap, &mut rest, value);
        for property in &pattern.props {
            let keys = match property {
                ObjectPatProp::KeyValue(pair) => self.keys(&pair.key, scope),
                ObjectPatProp::Assign(short) => vec![short.key.sym.to_string()],
                ObjectPatProp::Rest(_) => vec![],
            };
            let member =
                Value::either(keys.iter().map(|key| self.heap.member(value, key)).collect::<Vec<_>>());
            rest.members.retain(|(key, _)| !keys.contains(key));
            rest.members
                .extend(keys.into_iter().filter(|_| rest.origin.is_some()).map(|key| (key, Value::Absent)));
            match property {
                ObjectPatProp::KeyValue(pair) => self.bind(&pair.value, member, scope),
                ObjectPatProp::Assign(short) => {
                    let member = self.or_default(member, short.value.as_deref(), scope);
                    self.heap.scopes[scope].variables.insert(short.key.to_id(), member);
                }
                ObjectPatProp::Rest(others) => {
                    let rest = self.heap.add(rest.clone());
                    self.bind(&others.arg, rest, scope);
                }
            }
        }
    }

    fn or_default(&mut self, value: Value, default: Option<&'a Expr>, scope: usize) -> Value {
        match default.filter(|_| matches!(value, Value::Absent | Value::Unknown(_))) {
            Some(default) => Value::either([value, self.value(default, scope)]),
            None => value,
        }
    }
}
