//! Evaluates calls to the script's own functions, to the database, and to unknown code.

use swc_ecma_ast::*;

use super::{Interpreter, MAX_CALL_DEPTH};
use crate::{
    model::{
        footprint::{ANY, Namespace},
        shell_methods::is_only_of_collections,
    },
    script::analysis::footprint::{
        builtins::{self, ITERATORS},
        driver_api,
        heap::{Body, Closure, Object, UNKNOWN, Value},
        operations,
    },
};

impl<'a> Interpreter<'a> {
    pub(super) fn construct(&mut self, new: &'a NewExpr, scope: usize) -> Value {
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

    pub(super) fn invocation(
        &mut self,
        callee: &'a Expr,
        arguments: &'a [ExprOrSpread],
        scope: usize,
    ) -> Value {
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
            (Value::Unknown(_), _) if is_only_of_collections(method) => {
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

    pub(super) fn call(&mut self, function: &Value, this: Value, arguments: &[Value]) -> Value {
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
        // One round of a recursion shows what the deeper rounds do.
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
