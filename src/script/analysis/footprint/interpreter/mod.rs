//! Runs a script without a database, on what its text tells of each value. Every branch is taken.

mod expressions;
mod invocations;
mod statements;

use std::collections::HashMap;

use swc_ecma_ast::*;

use super::{
    heap::{Heap, Object, UNKNOWN, Value},
    operations,
};
use crate::{
    model::{
        Kind,
        footprint::{ANY, CollectionUse, Footprints, Namespace},
    },
    script::{
        Code, Role,
        analysis::{Slot, Spot},
    },
};

const MAX_CALL_DEPTH: usize = 16;

pub fn footprints(code: &Code<'_>, kind: Kind) -> Footprints {
    let mut interpreter = Interpreter::new(code);
    let exports = interpreter.module(0);
    interpreter.spend();
    let (on_loading, database) = (interpreter.heap.footprint.clone(), interpreter.database.clone());
    let arguments =
        if kind == Kind::Driver { vec![Value::Database(String::new()), Value::Client] } else { vec![] };
    let [test, up, down] = ["test", "up", "down"].map(|name| {
        (interpreter.heap.footprint, interpreter.database, interpreter.heap.budget) =
            (on_loading.clone(), database.clone(), <_>::default());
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
        interpreter.spend();
        std::mem::take(&mut interpreter.heap.footprint).finished()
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
    /// The exports of each file that has been loaded, by the file's index in the bundle.
    exports: HashMap<usize, Value>,
    /// The global `db`.
    database: Value,
    calling: Vec<usize>,

    acting: Vec<Spot>,
}

impl<'a> Interpreter<'a> {
    fn new(code: &'a Code<'a>) -> Self {
        let (heap, exports, calling, acting) = Default::default();
        Self { code, heap, exports, database: Value::Database(String::new()), calling, acting }
    }

    fn top_level_declaration(&mut self, spot: Spot, statement: &'a Stmt, scope: usize) {
        let (objects, changes, earlier) =
            (self.heap.objects.len(), self.heap.changed.len(), std::mem::take(&mut self.heap.footprint));
        self.statement(statement, scope);
        let is_sure = |touch: &CollectionUse| {
            !touch.effects.is_empty() || touch.changes().iter().any(|field| field != ANY)
        };
        if self.heap.footprint.0.iter().any(is_sure)
            || self.heap.changed[changes..].iter().any(|object| *object < objects)
        {
            self.acting.push(spot);
        }
        let own = std::mem::replace(&mut self.heap.footprint, earlier);
        self.heap.footprint.add(&own);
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
}
