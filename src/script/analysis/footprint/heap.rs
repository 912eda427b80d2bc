//! The interpreter's values, each known only as far as the code reveals it.

use std::{collections::HashMap, rc::Rc};

use mongodb::bson::Bson;
use swc_ecma_ast::{Expr, Id, Pat, Stmt};

use super::{
    budget::Budget,
    shape::{Shape, StoredField},
};
use crate::model::footprint::{ANY, Footprint, Namespace};

/// A value with more possibilities than this is treated as unknown.
const MAX_CHOICES: usize = 64;
const MAX_DEPTH: usize = 24;
/// The most nodes in the `Shape` of one argument. Shared objects could expand a small heap into a vast tree.
const MAX_NODES: usize = 50_000;

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Absent,
    Literal(Bson),
    /// An object, a list or a stored document, by its position in the heap.
    Object(usize),
    Function(usize),
    Client,
    /// A database by its name, which is empty for the target.
    Database(String),
    Collection(Namespace),
    /// A cursor over a collection, or the array of that cursor's documents.
    Cursor(Namespace),
    /// The result of `bulk.find(filter)`, with the filter.
    Selection(Namespace, Rc<Value>),
    Either(Vec<Value>),
    Unknown(Vec<StoredField>),
}

pub const UNKNOWN: Value = Value::Unknown(Vec::new());

/// A JavaScript object or list. `origin` is its collection, if it is a stored document.
#[derive(Clone, Default)]
pub struct Object {
    /// The keys and values. In a list, every key is the empty string.
    pub members: Vec<(String, Value)>,
    pub is_list: bool,
    pub origin: Option<Namespace>,
    /// Whether some of `members` may be missing or repeated at run time.
    pub is_loose: bool,
}

#[derive(Clone, Copy)]
pub enum Body<'a> {
    Statements(&'a [Stmt]),
    Value(&'a Expr),
}

#[derive(Clone)]
pub struct Closure<'a> {
    pub parameters: Vec<&'a Pat>,
    pub body: Body<'a>,
    pub scope: usize,
    pub is_arrow: bool,
}

pub struct Scope {
    pub variables: HashMap<Id, Value>,
    pub parent: Option<usize>,
    /// The index in the bundle of the file that the scope belongs to.
    pub file: usize,
    pub this: Value,
    pub returned: Vec<Value>,
}

/// The objects, functions and scopes of an interpreted script, which values refer to by index.
#[derive(Default)]
pub struct Heap<'a> {
    pub objects: Vec<Object>,
    pub closures: Vec<Closure<'a>>,
    pub scopes: Vec<Scope>,
    /// The indexes of the objects that were changed after they were created.
    pub changed: Vec<usize>,
    /// What the code has done to the database so far.
    pub footprint: Footprint,
    pub budget: Budget,
}

impl Value {
    pub fn text(text: &str) -> Self {
        Self::Literal(text.into())
    }

    pub fn either(values: impl IntoIterator<Item = Self>) -> Self {
        let mut all: Vec<Self> = vec![];
        for value in values.into_iter().flat_map(Self::choices) {
            if all.len() > MAX_CHOICES {
                return UNKNOWN;
            }
            if value != Self::Absent && !all.contains(&value) {
                all.push(value);
            }
        }
        if all.len() > 1 { Self::Either(all) } else { all.pop().unwrap_or(Self::Absent) }
    }

    pub fn choices(self) -> Vec<Self> {
        if let Self::Either(choices) = self { choices } else { vec![self] }
    }

    /// The strings that the value may be when it is used as a key or a name, with `ANY` for an unknown one.
    pub fn names(&self) -> Vec<String> {
        let each = self.clone().choices().into_iter().map(|choice| match choice {
            Self::Literal(Bson::String(text)) => text,
            Self::Literal(Bson::Double(number)) => number.to_string(),
            _ => ANY.into(),
        });
        each.collect()
    }
}

impl Heap<'_> {
    pub fn add(&mut self, object: Object) -> Value {
        self.objects.push(object);
        Value::Object(self.objects.len() - 1)
    }

    pub fn list(&mut self, items: Vec<Value>, is_loose: bool) -> Value {
        let members = items.into_iter().map(|item| (String::new(), item)).collect();
        self.add(Object { members, is_list: true, origin: None, is_loose })
    }

    pub fn document(&mut self, origin: &Namespace) -> Value {
        self.add(Object { origin: Some(origin.clone()), ..Object::default() })
    }

    /// The items that a loop over `value` gets, and whether the list of them is exact.
    pub fn items(&mut self, value: &Value) -> (Vec<Value>, bool) {
        match value {
            Value::Object(list) if !self.budget.copy(&self.objects[*list].members) => (vec![UNKNOWN], false),
            Value::Object(list) if self.objects[*list].is_list => {
                let list = &self.objects[*list];
                (list.members.iter().map(|(_, item)| item.clone()).collect(), !list.is_loose)
            }
            Value::Cursor(at) => (vec![self.document(at)], false),
            Value::Either(choices) => {
                (choices.iter().flat_map(|choice| self.items(choice).0).collect(), false)
            }
            other => (vec![self.derived(std::slice::from_ref(other))], false),
        }
    }

    /// The keys and values of an object, with `ANY` for those that are not known.
    pub fn entries(&self, value: &Value) -> Vec<(String, Value)> {
        let each = value.clone().choices().into_iter().flat_map(|choice| match choice {
            Value::Object(object) if !self.budget.copy(&self.objects[object].members) => {
                vec![(ANY.into(), UNKNOWN)]
            }
            Value::Object(object)
                if self.objects[object].origin.is_none() && !self.objects[object].is_list =>
            {
                self.objects[object].members.clone()
            }
            Value::Absent | Value::Literal(_) => vec![],
            other => vec![(ANY.into(), self.derived(&[other]))],
        });
        each.collect()
    }

    /// An unknown value that is computed from `values`, and so from the stored fields that they come from.
    pub fn derived(&self, values: &[Value]) -> Value {
        fn gather(shape: Shape, found: &mut Vec<StoredField>) {
            match shape {
                Shape::Unknown(sources) => found.extend(sources),
                Shape::Object { members, .. } => {
                    members.into_iter().for_each(|(_, inner)| gather(inner, found))
                }
                Shape::List { items, .. } | Shape::Either(items) => {
                    items.into_iter().for_each(|item| gather(item, found))
                }
                _ => {}
            }
        }
        let mut found = vec![];
        values.iter().for_each(|value| gather(self.freeze(value, 3, &mut 200), &mut found));
        found.sort();
        found.dedup();
        Value::Unknown(found)
    }

    pub fn shape(&self, value: &Value) -> Shape {
        self.freeze(value, MAX_DEPTH, &mut { MAX_NODES })
    }

    fn freeze(&self, value: &Value, depth: usize, nodes: &mut usize) -> Shape {
        *nodes = nodes.saturating_sub(1);
        match value {
            Value::Absent => Shape::Absent,
            Value::Literal(literal) => Shape::Literal(literal.clone()),
            Value::Unknown(sources) => Shape::Unknown(sources.clone()),
            Value::Either(choices) => {
                Shape::Either(choices.iter().map(|choice| self.freeze(choice, depth, nodes)).collect())
            }
            Value::Object(object)
                if depth > 0 && *nodes > 0 && self.budget.copy(&self.objects[*object].members) =>
            {
                let Object { members, is_list, origin, is_loose } = &self.objects[*object];
                let members =
                    members.iter().map(|(key, value)| (key.clone(), self.freeze(value, depth - 1, nodes)));
                match is_list {
                    true => {
                        Shape::List { items: members.map(|(_, item)| item).collect(), is_exact: !is_loose }
                    }
                    false => Shape::Object {
                        members: members.collect(),
                        origin: origin.clone(),
                        is_exact: !is_loose,
                    },
                }
            }
            _ => Shape::Unknown(vec![]),
        }
    }

    pub fn member(&mut self, owner: &Value, key: &str) -> Value {
        match owner {
            Value::Either(choices) => {
                Value::either(choices.iter().map(|choice| self.member(choice, key)).collect::<Vec<_>>())
            }
            Value::Database(_) if key == "client" => Value::Client,
            Value::Database(database) => {
                Value::Collection(Namespace { database: database.clone(), collection: key.into() })
            }
            Value::Collection(at) if at.is_known() && key != ANY => {
                Value::Collection(Namespace { collection: format!("{}.{key}", at.collection), ..at.clone() })
            }
            Value::Cursor(at) if key != "length" => self.document(at),
            Value::Object(list) if self.objects[*list].is_list => {
                match (self.items(owner), key.parse::<usize>()) {
                    ((items, true), Ok(position)) => items.get(position).cloned().unwrap_or(Value::Absent),
                    ((items, _), position) if position.is_ok() || key == ANY => Value::either(items),
                    _ => UNKNOWN,
                }
            }
            Value::Object(object) => {
                let Object { members, origin, is_loose, .. } = &self.objects[*object];
                let mut found: Vec<Value> = members
                    .iter()
                    .filter(|(name, _)| name == key || name == ANY || key == ANY)
                    .map(|(_, value)| value.clone())
                    .collect();
                if !is_loose && key != ANY {
                    found = found.split_off(found.len().saturating_sub(1));
                }
                if let Some(origin) = origin {
                    self.footprint.at(origin).reads.insert(key.into());
                    found.push(Value::Unknown(vec![(origin.clone(), key.into())]));
                }
                Value::either(found)
            }
            Value::Absent | Value::Unknown(_) => owner.clone(),
            _ => UNKNOWN,
        }
    }

    /// Assigns a member. The assignment may be in a branch, so the member's old value remains possible.
    pub fn set(&mut self, owner: &Value, key: &str, value: Value) {
        for choice in owner.clone().choices() {
            match choice {
                Value::Object(object) => {
                    let object = self.change(object);
                    object.is_loose = true;
                    let member = (if object.is_list { String::new() } else { key.into() }, value.clone());
                    object.members.extend((!object.members.contains(&member)).then_some(member));
                }
                // The assignment is inside a stored field, which may be written back with its document.
                Value::Unknown(sources) => {
                    sources.into_iter().for_each(|(at, field)| self.footprint.at(&at).writes.extend([field]))
                }
                _ => {}
            }
        }
    }

    pub fn change(&mut self, object: usize) -> &mut Object {
        self.changed.push(object);
        &mut self.objects[object]
    }

    pub fn enter(&mut self, parent: Option<usize>, file: usize, this: Value) -> usize {
        self.scopes.push(Scope { variables: HashMap::new(), parent, file, this, returned: vec![] });
        self.scopes.len() - 1
    }

    pub fn variable(&mut self, mut scope: usize, name: &Id) -> Option<&mut Value> {
        while !self.scopes[scope].variables.contains_key(name) {
            scope = self.scopes[scope].parent?;
        }
        self.scopes[scope].variables.get_mut(name)
    }
}
