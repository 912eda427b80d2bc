//! Runs a script without a database, on what its text tells of each value. Every branch is taken.

use std::collections::HashMap;

use mongodb::bson::{Bson, Regex};
use swc_ecma_ast::*;

use super::{
    builtins::{self, ITERATORS},
    driver_api::{self, COLLECTION_METHODS},
    heap::{Body, Closure, Heap, Object, UNKNOWN, Value},
    operations,
};
use crate::{
    footprint::{ANY, Footprints, Namespace, Touch},
    project::Kind,
    script::{
        Code, Role,
        analysis::{Slot, Spot},
        syntax::{key_name, string_value},
    },
};

/// Expressions that one function may evaluate. Past that, it may do anything.
const FUEL: usize = 300_000;
const MAX_CALL_DEPTH: usize = 16;

pub fn footprints(code: &Code<'_>, kind: Kind) -> Footprints {
    let mut interpreter = Interpreter::new(code);
    let exports = interpreter.module(0);
    let (on_loading, database) = (interpreter.heap.footprint.clone(), interpreter.database.clone());
    let arguments =
        if kind == Kind::Driver { vec![Value::Database(String::new()), Value::Client] } else { vec![] };
    let [test, up, down] = ["test", "up", "down"].map(|name| {
        (interpreter.heap.footprint, interpreter.database, interpreter.fuel) =
            (on_loading.clone(), database.clone(), FUEL);
        let owner = match interpreter.heap.member(&exports, name) {
            Value::Absent => interpreter.heap.member(&exports, "default"),
            _ => exports.clone(),
        };
        for function in interpreter.heap.member(&owner, name).choices() {
            match function {
                Value::Absent => {}
                Value::Function(_) => drop(interpreter.call(&function, owner.clone(), &arguments)),
                _ => interpreter.give_up(),
            }
        }
        std::mem::take(&mut interpreter.heap.footprint)
    });
    Footprints { test, up, down }
}

/// The top-level declarations that surely write to the database, or change an object made before them.
pub fn acting_declarations(code: &Code<'_>) -> Vec<Spot> {
    let mut interpreter = Interpreter::new(code);
    interpreter.module(0);
    interpreter.acting
}

struct Interpreter<'a> {
    code: &'a Code<'a>,
    heap: Heap<'a>,
    /// By file.
    exports: HashMap<usize, Value>,
    /// The global `db`.
    database: Value,
    calling: Vec<usize>,
    fuel: usize,
    acting: Vec<Spot>,
}

impl<'a> Interpreter<'a> {
    fn new(code: &'a Code<'a>) -> Self {
        let (heap, exports, calling, acting) = Default::default();
        Self { code, heap, exports, database: Value::Database(String::new()), calling, fuel: FUEL, acting }
    }

    fn top_level_declaration(&mut self, spot: Spot, statement: &'a Stmt, scope: usize) {
        let (objects, changes, earlier) =
            (self.heap.objects.len(), self.heap.changed.len(), std::mem::take(&mut self.heap.footprint));
        self.statement(statement, scope);
        let is_sure =
            |touch: &Touch| !touch.effects.is_empty() || touch.changes().iter().any(|field| field != ANY);
        if self.heap.footprint.0.iter().any(is_sure)
            || self.heap.changed[changes..].iter().any(|object| *object < objects)
        {
            self.acting.push(spot);
        }
        self.heap.footprint.add(&earlier);
    }

    fn give_up(&mut self) {
        if self.heap.footprint.get(&Namespace::unknown()).is_none_or(|touch| !touch.takes.contains(ANY)) {
            operations::anything(self.heap.footprint.at(&Namespace::unknown()));
        }
    }

    /// Runs a file's top level once, and returns its exports.
    fn module(&mut self, file: usize) -> Value {
        if let Some(known) = self.exports.get(&file) {
            return known.clone();
        }
        let (module, exports) = (&*self.code.modules[file], self.heap.add(Object::default()));
        let default = self.heap.add(Object::default());
        self.exports.insert(file, exports.clone());
        let (scope, roles) =
            (self.heap.enter(None, file, Value::Absent), || module.items.iter().map(|item| &item.role));
        for role in roles() {
            let (local, value) = match role {
                Role::Declaration { statement, .. } => {
                    self.hoist(std::slice::from_ref(statement), scope);
                    continue;
                }
                Role::Import { local, from, member, .. } => {
                    let whole = self.import(scope, from);
                    let named = member.as_ref().map(|member| (member, self.heap.member(&whole, member)));
                    let named =
                        named.filter(|(member, value)| *member != "default" || *value != Value::Absent);
                    (local.as_ref(), named.map_or(whole, |(_, value)| value))
                }
                Role::Alias { local, of_default } => {
                    (Some(local), if *of_default { default.clone() } else { exports.clone() })
                }
                _ => continue,
            };
            self.heap.scopes[scope]
                .variables
                .extend(local.map(|local| ((local.as_str().into(), module.scopes.top), value)));
        }
        // An ES module may export a name before it has a value.
        let (early, late): (Vec<_>, Vec<_>) = roles().enumerate().partition(|(_, role)| {
            !module.is_esm || !matches!(role, Role::Export { value, .. } if value.is_ident())
        });
        for (position, role) in early.into_iter().chain(late) {
            match role {
                Role::Declaration { statement, .. } => {
                    self.top_level_declaration((file, position), statement, scope)
                }
                Role::Statement(statement) => self.statement(statement, scope),
                Role::Export { slot, value } => match (slot, self.value(value, scope)) {
                    (Slot::Named(name), value) => self.heap.set(&exports, name, value),
                    (Slot::InDefault(name), value) => {
                        self.heap.set(&exports, "default", default.clone());
                        self.heap.set(&default, name, value);
                    }
                    (Slot::Whole, value) => drop(self.exports.insert(file, value)),
                },
                Role::ExportAll { from } => {
                    let all = self.import(scope, from);
                    self.heap
                        .entries(&all)
                        .into_iter()
                        .for_each(|(name, value)| self.heap.set(&exports, &name, value));
                }
                _ => {}
            }
        }
        self.exports[&file].clone()
    }

    fn import(&mut self, scope: usize, from: &str) -> Value {
        self.code.bundle.files[self.heap.scopes[scope].file]
            .linked(from)
            .map_or(UNKNOWN, |file| self.module(file))
    }

    fn hoist(&mut self, statements: &'a [Stmt], scope: usize) {
        for declared in statements.iter().filter_map(|statement| statement.as_decl()?.as_fn_decl()) {
            let function = self.function(&declared.function, scope);
            self.heap.scopes[scope].variables.insert(declared.ident.to_id(), function);
        }
    }

    fn block(&mut self, statements: &'a [Stmt], scope: usize) {
        self.hoist(statements, scope);
        statements.iter().for_each(|statement| self.statement(statement, scope));
    }

    fn declare(&mut self, declared: &'a VarDecl, scope: usize) {
        for variable in &declared.decls {
            let value = variable.init.as_ref().map_or(Value::Absent, |value| self.value(value, scope));
            self.bind(&variable.name, value, scope);
        }
    }

    fn statement(&mut self, statement: &'a Stmt, scope: usize) {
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

    /// Twice, so that the start of the body meets what its end assigns.
    fn repeat(&mut self, head: &[&'a Expr], body: &'a Stmt, scope: usize) {
        for _ in 0..2 {
            head.iter().for_each(|part| drop(self.value(part, scope)));
            if self.spend() {
                self.statement(body, scope);
            }
        }
    }

    fn spend(&mut self) -> bool {
        self.fuel = self.fuel.saturating_sub(1);
        if self.fuel == 0 {
            self.give_up();
        }
        self.fuel > 0
    }

    fn bind(&mut self, pattern: &'a Pat, value: Value, scope: usize) {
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

    fn bind_members(&mut self, pattern: &'a ObjectPat, value: &Value, scope: usize) {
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

    fn keys(&mut self, key: &'a PropName, scope: usize) -> Vec<String> {
        match key {
            PropName::Computed(computed) => self.value(&computed.expr, scope).names(),
            written => vec![key_name(written).unwrap_or(ANY.into())],
        }
    }

    fn property(&mut self, member: &'a MemberExpr, scope: usize) -> (Value, Vec<String>) {
        let owner = self.value(&member.obj, scope);
        match &member.prop {
            MemberProp::Ident(name) => (owner, vec![name.sym.to_string()]),
            MemberProp::PrivateName(name) => (owner, vec![format!("#{}", name.name)]),
            MemberProp::Computed(computed) => (owner, self.value(&computed.expr, scope).names()),
        }
    }

    fn assign(&mut self, name: &Ident, value: Value, scope: usize) {
        match self.heap.variable(scope, &name.to_id()) {
            Some(variable) => *variable = Value::either([variable.clone(), value]),
            None if name.sym == "db" => self.database = value,
            None => drop(self.heap.scopes[scope].variables.insert(name.to_id(), value)),
        }
    }

    fn closure(&mut self, parameters: Vec<&'a Pat>, body: Body<'a>, scope: usize, is_arrow: bool) -> Value {
        self.heap.closures.push(Closure { parameters, body, scope, is_arrow });
        Value::Function(self.heap.closures.len() - 1)
    }

    fn function(&mut self, function: &'a Function, scope: usize) -> Value {
        let body = Body::Statements(function.body.as_ref().map_or(&[], |body| &body.stmts));
        self.closure(function.params.iter().map(|parameter| &parameter.pat).collect(), body, scope, false)
    }

    /// As an object that holds its methods, which `new` copies.
    fn class(&mut self, class: &'a Class, scope: usize) -> Value {
        let mut object = Object::default();
        if let Some(parent) = class.super_class.as_ref().map(|parent| self.value(parent, scope)) {
            builtins::spread(&self.heap, &mut object, &parent);
        }
        for member in &class.body {
            let (keys, value) = match member {
                ClassMember::Method(method) => {
                    (self.keys(&method.key, scope), self.function(&method.function, scope))
                }
                ClassMember::PrivateMethod(method) => {
                    (vec![format!("#{}", method.key.name)], self.function(&method.function, scope))
                }
                ClassMember::ClassProp(ClassProp { key, value: Some(value), .. }) => {
                    (self.keys(key, scope), self.value(value, scope))
                }
                ClassMember::Constructor(Constructor { params, body: Some(body), .. }) => {
                    let parameters = params.iter().filter_map(|one| Some(&one.as_param()?.pat)).collect();
                    (
                        vec!["constructor".into()],
                        self.closure(parameters, Body::Statements(&body.stmts), scope, false),
                    )
                }
                _ => continue,
            };
            object.members.extend(keys.into_iter().map(|key| (key, value.clone())));
        }
        self.heap.add(object)
    }

    fn object(&mut self, literal: &'a ObjectLit, scope: usize) -> Value {
        let mut object = Object::default();
        for property in &literal.props {
            let (keys, value) = match property {
                PropOrSpread::Spread(more) => {
                    let more = self.value(&more.expr, scope);
                    builtins::spread(&self.heap, &mut object, &more);
                    continue;
                }
                PropOrSpread::Prop(property) => match &**property {
                    Prop::Shorthand(name) => (vec![name.sym.to_string()], self.variable(name, scope)),
                    Prop::KeyValue(pair) => (self.keys(&pair.key, scope), self.value(&pair.value, scope)),
                    Prop::Method(method) => {
                        (self.keys(&method.key, scope), self.function(&method.function, scope))
                    }
                    _ => (vec![ANY.into()], UNKNOWN),
                },
            };
            object.is_loose |= keys.len() > 1;
            object.members.extend(keys.into_iter().map(|key| (key, value.clone())));
        }
        self.heap.add(object)
    }

    fn variable(&mut self, name: &Ident, scope: usize) -> Value {
        match (self.heap.variable(scope, &name.to_id()), name.sym.as_str()) {
            (Some(value), _) => value.clone(),
            (None, "db") => self.database.clone(),
            (None, "undefined") => Value::Absent,
            (None, "exports") => self.exports[&self.heap.scopes[scope].file].clone(),
            (None, "module" | "globalThis") => {
                let exports = self.exports[&self.heap.scopes[scope].file].clone();
                self.heap.add(Object {
                    members: vec![
                        ("exports".into(), exports),
                        ("db".into(), self.database.clone()),
                        (ANY.into(), UNKNOWN),
                    ]
                    .into_iter()
                    .rev()
                    .collect(),
                    ..Object::default()
                })
            }
            _ => UNKNOWN,
        }
    }

    /// Also whether they are all and only these.
    fn items(&mut self, items: impl Iterator<Item = &'a ExprOrSpread>, scope: usize) -> (Vec<Value>, bool) {
        let (mut values, mut is_exact) = (vec![], true);
        for item in items {
            let value = self.value(&item.expr, scope);
            let (more, exact) =
                if item.spread.is_some() { self.heap.items(&value) } else { (vec![value], true) };
            values.extend(more);
            is_exact &= exact;
        }
        (values, is_exact)
    }

    fn value(&mut self, expr: &'a Expr, scope: usize) -> Value {
        if !self.spend() {
            return UNKNOWN;
        }
        // Calls and nesting multiply, so no fixed stack would do.
        stacker::maybe_grow(256 << 10, 4 << 20, || self.evaluate(expr, scope))
    }

    fn evaluate(&mut self, expr: &'a Expr, scope: usize) -> Value {
        match expr {
            Expr::Lit(literal) => literal_value(literal),
            Expr::Ident(name) => self.variable(name, scope),
            Expr::This(_) => self.heap.scopes[scope].this.clone(),
            Expr::Paren(ParenExpr { expr: inner, .. }) | Expr::Await(AwaitExpr { arg: inner, .. }) => {
                self.value(inner, scope)
            }
            Expr::Object(literal) => self.object(literal, scope),
            Expr::Array(list) => {
                let (items, is_exact) = self.items(list.elems.iter().flatten(), scope);
                self.heap.list(items, !is_exact)
            }
            Expr::Fn(declared) => self.function(&declared.function, scope),
            Expr::Class(declared) => self.class(&declared.class, scope),
            Expr::Arrow(arrow) => {
                let body = match &*arrow.body {
                    ArrowFunctionBody::FunctionBody(body) => Body::Statements(&body.stmts),
                    ArrowFunctionBody::Expr(value) => Body::Value(value),
                };
                self.closure(arrow.params.iter().collect(), body, scope, true)
            }
            Expr::Tpl(template) => {
                let mut text = Value::text("");
                for (position, part) in template.quasis.iter().enumerate() {
                    let written =
                        part.cooked.as_ref().map_or(UNKNOWN, |written| Value::text(&written.to_atom_lossy()));
                    let inserted = template
                        .exprs
                        .get(position)
                        .map_or(Value::text(""), |inner| self.value(inner, scope));
                    text = builtins::concatenate(
                        &self.heap,
                        builtins::concatenate(&self.heap, text, written),
                        inserted,
                    );
                }
                text
            }
            Expr::Bin(binary) => {
                match (binary.op, self.value(&binary.left, scope), self.value(&binary.right, scope)) {
                    (BinaryOp::Add, left, right) => builtins::concatenate(&self.heap, left, right),
                    (BinaryOp::LogicalAnd, _, right) => Value::either([Value::Literal(false.into()), right]),
                    (BinaryOp::LogicalOr | BinaryOp::NullishCoalescing, left, right) => {
                        Value::either([left, right])
                    }
                    (_, left, right) => self.heap.derived(&[left, right]),
                }
            }
            Expr::Cond(choice) => {
                self.value(&choice.test, scope);
                Value::either([self.value(&choice.cons, scope), self.value(&choice.alt, scope)])
            }
            Expr::Seq(sequence) => {
                sequence.exprs.iter().fold(Value::Absent, |_, part| self.value(part, scope))
            }
            Expr::Unary(UnaryExpr { op: UnaryOp::Delete, arg, .. })
                if let Expr::Member(member) = arg.unwrap_parens() =>
            {
                let (owner, keys) = self.property(member, scope);
                keys.iter().for_each(|key| self.heap.set(&owner, key, Value::Absent));
                UNKNOWN
            }
            Expr::Unary(unary) => match (unary.op, self.value(&unary.arg, scope)) {
                (UnaryOp::Minus, Value::Literal(Bson::Double(number))) => Value::Literal((-number).into()),
                (_, operand) => self.heap.derived(&[operand]),
            },
            Expr::Update(update) => {
                update.arg.as_ident().inspect(|name| self.assign(name, UNKNOWN, scope));
                UNKNOWN
            }
            Expr::Assign(assignment) => self.assignment(assignment, scope),
            Expr::Member(member) => self.read(member, scope),
            Expr::OptChain(chain) => match &*chain.base {
                OptChainBase::Member(member) => self.read(member, scope),
                OptChainBase::Call(call) => self.invocation(&call.callee, &call.args, scope),
            },
            Expr::Call(CallExpr { callee: Callee::Expr(callee), args, .. }) => {
                self.invocation(callee, args, scope)
            }
            Expr::Call(CallExpr { callee: Callee::Import(_), args, .. }) => args
                .first()
                .and_then(|from| string_value(&from.expr))
                .map_or(UNKNOWN, |from| self.import(scope, &from)),
            Expr::New(new) => self.construct(new, scope),
            Expr::Yield(YieldExpr { arg: Some(inner), .. }) => self.value(inner, scope),
            _ => UNKNOWN,
        }
    }

    fn read(&mut self, member: &'a MemberExpr, scope: usize) -> Value {
        let (owner, keys) = self.property(member, scope);
        Value::either(keys.iter().map(|key| self.heap.member(&owner, key)).collect::<Vec<_>>())
    }

    fn assignment(&mut self, assignment: &'a AssignExpr, scope: usize) -> Value {
        let mut value = self.value(&assignment.right, scope);
        if !matches!(assignment.op, AssignOp::Assign | AssignOp::OrAssign | AssignOp::NullishAssign) {
            value = self.heap.derived(&[value]);
        }
        match &assignment.left {
            AssignTarget::Simple(SimpleAssignTarget::Ident(name)) => self.assign(name, value.clone(), scope),
            AssignTarget::Simple(SimpleAssignTarget::Member(member)) => {
                let (owner, keys) = self.property(member, scope);
                keys.iter().for_each(|key| self.heap.set(&owner, key, value.clone()));
            }
            AssignTarget::Pat(AssignTargetPat::Object(pattern)) => self.bind_members(pattern, &value, scope),
            other => crate::script::syntax::bindings(other)
                .iter()
                .for_each(|name| self.assign(name, UNKNOWN, scope)),
        }
        value
    }

    fn construct(&mut self, new: &'a NewExpr, scope: usize) -> Value {
        let (class, (arguments, _)) =
            (self.value(&new.callee, scope), self.items(new.args.iter().flatten(), scope));
        match (&class, new.callee.as_ident().map(|name| name.sym.as_str())) {
            (Value::Object(class), _) => {
                let instance = self.heap.add(self.heap.objects[*class].clone());
                self.method(&instance, "constructor", &arguments);
                instance
            }
            (Value::Function(_), _) => {
                let instance = self.heap.add(Object::default());
                Value::either([instance.clone(), self.call(&class, instance, &arguments)])
            }
            (_, Some("Set" | "Map")) => {
                let (items, is_exact) =
                    arguments.first().map_or((vec![], true), |given| self.heap.items(given));
                self.heap.list(items, !is_exact)
            }
            _ => self.call(&UNKNOWN, Value::Absent, &arguments),
        }
    }

    /// The name of a variable that the script does not declare.
    fn global(&mut self, expr: &'a Expr, scope: usize) -> Option<&'a str> {
        let name = expr.unwrap_parens().as_ident()?;
        self.heap.variable(scope, &name.to_id()).is_none().then(|| name.sym.as_str())
    }

    fn invocation(&mut self, callee: &'a Expr, arguments: &'a [ExprOrSpread], scope: usize) -> Value {
        if let Some(member) = crate::script::syntax::as_member(callee) {
            let ((receiver, methods), owner) =
                (self.property(member, scope), self.global(&member.obj, scope));
            let (arguments, _) = self.items(arguments.iter(), scope);
            let each = methods.iter().map(|method| match (owner, method.as_str()) {
                (Some("miri"), "backfill") => self.backfill(arguments.first().unwrap_or(&UNKNOWN)),
                (Some("console"), _) => UNKNOWN,
                _ => owner
                    .and_then(|owner| builtins::call_static(&mut self.heap, owner, method, &arguments))
                    .unwrap_or_else(|| self.method(&receiver, method, &arguments)),
            });
            return Value::either(each.collect::<Vec<_>>());
        }
        let (function, (arguments, _)) = (self.value(callee, scope), self.items(arguments.iter(), scope));
        let names = arguments.first().map(Value::names).unwrap_or_default();
        match self.global(callee, scope) {
            Some("require") => {
                Value::either(names.iter().map(|from| self.import(scope, from)).collect::<Vec<_>>())
            }
            Some("use") => {
                self.database = Value::either(names.into_iter().map(Value::Database));
                UNKNOWN
            }
            Some("load" | "eval") => {
                self.give_up();
                UNKNOWN
            }
            Some("print" | "printjson") => UNKNOWN,
            _ => self.call(&function, Value::Absent, &arguments),
        }
    }

    fn backfill(&mut self, options: &Value) -> Value {
        let [collection, filter, update] =
            ["collection", "filter", "update"].map(|name| self.heap.member(options, name));
        let database = self.database.clone();
        for choice in collection.choices() {
            let collection = if let Value::Collection(_) = choice {
                choice
            } else {
                self.method(&database, "getCollection", &[choice])
            };
            let document = self.method(&collection, "findOne", std::slice::from_ref(&filter));
            let change = self.call(&update, Value::Absent, &[document]);
            self.method(&collection, "updateMany", &[filter.clone(), change]);
        }
        UNKNOWN
    }

    fn method(&mut self, receiver: &Value, method: &str, arguments: &[Value]) -> Value {
        let first = arguments.first().unwrap_or(&Value::Absent);
        match (receiver, method) {
            (Value::Either(choices), _) => {
                return Value::either(
                    choices.iter().map(|choice| self.method(choice, method, arguments)).collect::<Vec<_>>(),
                );
            }
            (Value::Function(_), "call") => {
                return self.call(receiver, first.clone(), arguments.get(1..).unwrap_or_default());
            }
            (Value::Function(_), _) => {
                self.call(receiver, first.clone(), &[UNKNOWN, UNKNOWN, UNKNOWN]);
                return UNKNOWN;
            }
            (_, "then") => return self.call(first, Value::Absent, std::slice::from_ref(receiver)),
            (Value::Client, "withSession" | "withTransaction") => {
                return self.call(first, Value::Absent, &[Value::Client]);
            }
            (Value::Unknown(_), _) if COLLECTION_METHODS.contains(&method) => {
                return self.method(&Value::Collection(Namespace::unknown()), method, arguments);
            }
            _ => {}
        }
        if let Some(result) = driver_api::call(&mut self.heap, receiver, method, arguments) {
            // The older drivers pass their results to a callback.
            for callback in arguments.iter().filter(|argument| matches!(argument, Value::Function(_))) {
                self.call(callback, Value::Absent, &[UNKNOWN, result.clone()]);
            }
            return result;
        }
        let is_plain_object =
            matches!(receiver, Value::Object(object) if !self.heap.objects[*object].is_list);
        if ITERATORS.contains(&method) && !is_plain_object {
            return self.iterate(receiver, method, arguments);
        }
        if let Some(result) = builtins::call_method(&mut self.heap, receiver, method, arguments) {
            return result;
        }
        let is_own = matches!(receiver, Value::Object(object) if is_plain_object && self.heap.objects[*object].origin.is_none());
        let function = if is_own {
            self.heap.member(receiver, method)
        } else {
            self.heap.derived(std::slice::from_ref(receiver))
        };
        self.call(&function, receiver.clone(), arguments)
    }

    fn iterate(&mut self, receiver: &Value, method: &str, arguments: &[Value]) -> Value {
        let ((items, is_exact), callback) =
            (self.heap.items(receiver), arguments.first().unwrap_or(&Value::Absent));
        if method == "reduce" {
            let start = arguments.get(1).cloned().unwrap_or(UNKNOWN);
            let total = items.into_iter().fold(start.clone(), |total, item| {
                self.call(callback, Value::Absent, &[total, item, UNKNOWN])
            });
            return if is_exact { total } else { Value::either([start, total]) };
        }
        let results =
            items.iter().map(|item| self.call(callback, Value::Absent, &[item.clone(), UNKNOWN])).collect();
        match method {
            "map" => self.heap.list(results, !is_exact),
            "flatMap" => {
                let flat = builtins::flatten(&mut self.heap, results);
                self.heap.list(flat, true)
            }
            "filter" => self.heap.list(items, true),
            "find" => Value::either(items),
            _ => UNKNOWN,
        }
    }

    fn call(&mut self, function: &Value, this: Value, arguments: &[Value]) -> Value {
        let position = match function {
            Value::Function(position) => *position,
            Value::Either(choices) => {
                return Value::either(
                    choices
                        .iter()
                        .map(|choice| self.call(choice, this.clone(), arguments))
                        .collect::<Vec<_>>(),
                );
            }
            other => return self.call_unknown(other, arguments),
        };
        // One round of a recursion shows what the others do.
        if self.calling.iter().filter(|outer| **outer == position).count() > 1 {
            return self.heap.derived(arguments);
        }
        if self.calling.len() >= MAX_CALL_DEPTH {
            self.give_up();
            return UNKNOWN;
        }
        let Closure { parameters, body, scope: outer, is_arrow } = self.heap.closures[position].clone();
        let this = if is_arrow { self.heap.scopes[outer].this.clone() } else { this };
        let scope = self.heap.enter(Some(outer), self.heap.scopes[outer].file, this);
        self.calling.push(position);
        for (position, parameter) in parameters.into_iter().enumerate() {
            let rest = arguments.get(position..).unwrap_or_default();
            let argument = if parameter.is_rest() {
                self.heap.list(rest.to_vec(), false)
            } else {
                rest.first().cloned().unwrap_or(Value::Absent)
            };
            self.bind(parameter, argument, scope);
        }
        let result = match body {
            Body::Value(value) => self.value(value, scope),
            Body::Statements(statements) => {
                self.block(statements, scope);
                Value::either(std::mem::take(&mut self.heap.scopes[scope].returned))
            }
        };
        self.calling.pop();
        result
    }

    /// Code from elsewhere may call the functions that it is given, and do anything to a collection.
    fn call_unknown(&mut self, function: &Value, arguments: &[Value]) -> Value {
        let mut parts = [std::slice::from_ref(function), arguments].concat();
        let given = self.heap.derived(&parts);
        for argument in arguments.iter().cloned().flat_map(Value::choices) {
            match &argument {
                Value::Function(_) => {
                    parts.push(self.call(&argument, Value::Absent, &[given.clone(), given.clone(), UNKNOWN]))
                }
                Value::Database(database) => operations::anything(
                    self.heap.footprint.at(&Namespace { database: database.clone(), collection: ANY.into() }),
                ),
                Value::Collection(at) => operations::anything(self.heap.footprint.at(at)),
                _ => {}
            }
        }
        self.heap.derived(&parts)
    }
}

fn literal_value(literal: &Lit) -> Value {
    Value::Literal(match literal {
        Lit::Str(text) => text.value.to_atom_lossy().as_str().into(),
        Lit::Bool(flag) => flag.value.into(),
        Lit::Null(_) => Bson::Null,
        Lit::Num(number) => number.value.into(),
        Lit::Regex(regex) if ["", "i", "m", "im"].contains(&regex.flags.as_str()) => {
            Regex { pattern: regex.exp.to_string(), options: regex.flags.to_string() }.into()
        }
        _ => return UNKNOWN,
    })
}
