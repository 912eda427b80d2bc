//! The values of expressions.

use mongodb::bson::{Bson, Regex};
use swc_ecma_ast::*;

use super::Interpreter;
use crate::{
    model::footprint::ANY,
    script::{
        analysis::footprint::{
            builtins,
            heap::{Body, Closure, Object, UNKNOWN, Value},
        },
        syntax::{key_name, string_value},
    },
};

impl<'a> Interpreter<'a> {
    pub(super) fn keys(&mut self, key: &'a PropName, scope: usize) -> Vec<String> {
        match key {
            PropName::Computed(computed) => self.value(&computed.expr, scope).names(),
            written => vec![key_name(written).unwrap_or(ANY.into())],
        }
    }

    pub(super) fn property(&mut self, member: &'a MemberExpr, scope: usize) -> (Value, Vec<String>) {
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

    pub(super) fn function(&mut self, function: &'a Function, scope: usize) -> Value {
        let body = Body::Statements(function.body.as_ref().map_or(&[], |body| &body.stmts));
        self.closure(function.params.iter().map(|parameter| &parameter.pat).collect(), body, scope, false)
    }

    /// Evaluates a class to an object that holds its methods, which `new` copies.
    pub(super) fn class(&mut self, class: &'a Class, scope: usize) -> Value {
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

    /// The values of a list of elements or arguments, and whether the list is exact after any spreads.
    pub(super) fn items(
        &mut self,
        items: impl Iterator<Item = &'a ExprOrSpread>,
        scope: usize,
    ) -> (Vec<Value>, bool) {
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

    pub(super) fn value(&mut self, expr: &'a Expr, scope: usize) -> Value {
        if !self.spend() {
            return UNKNOWN;
        }
        // Call depth and expression depth multiply, so no fixed stack size is enough.
        let value = stacker::maybe_grow(256 << 10, 4 << 20, || self.evaluate(expr, scope));
        self.heap.budget.copy_contents(&value);
        value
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
