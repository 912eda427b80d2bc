//! What is known of an argument of a database call.

use mongodb::bson::{Bson, Document};
use serde_json::Value;

use crate::model::footprint::{ANY, Namespace};

/// A field of stored documents.
pub type StoredField = (Namespace, String);

/// An argument of a database call as a tree, with unknown parts where the code does not reveal them.
#[derive(Debug, Clone)]
pub enum Shape {
    /// `undefined`, or a deleted member.
    Absent,
    Literal(Bson),
    Object {
        /// A computed key is `ANY`.
        members: Vec<(String, Shape)>,
        /// The collection, if the object is a stored document. `members` are then the edits to the document.
        origin: Option<Namespace>,
        /// Whether each member is sure to be there.
        is_exact: bool,
    },
    List {
        items: Vec<Shape>,
        is_exact: bool,
    },
    Either(Vec<Shape>),
    /// An unknown value, with the stored fields that it is computed from, if any.
    Unknown(Vec<StoredField>),
}

impl Shape {
    pub fn object(members: Vec<(String, Self)>) -> Self {
        Self::Object { members, origin: None, is_exact: true }
    }

    /// Reads a command that the worker reported, in which `null` stands for a value that the worker left out.
    pub fn of_json(value: &Value) -> Self {
        match value {
            Value::Object(members) => {
                Self::object(members.iter().map(|(key, value)| (key.clone(), Self::of_json(value))).collect())
            }
            Value::Array(items) => {
                Self::List { items: items.iter().map(Self::of_json).collect(), is_exact: true }
            }
            Value::String(text) => Self::Literal(text.as_str().into()),
            Value::Bool(flag) => Self::Literal((*flag).into()),
            _ => Self::Unknown(vec![]),
        }
    }

    pub fn choices(&self) -> &[Self] {
        if let Self::Either(choices) = self { choices } else { std::slice::from_ref(self) }
    }

    /// The members of an object. An unknown value has one member, under the key `ANY`.
    pub fn members(&self) -> Vec<(&str, &Self)> {
        let each = self.choices().iter().flat_map(|choice| match choice {
            Self::Object { members, .. } => {
                members.iter().map(|(key, value)| (key.as_str(), value)).collect()
            }
            Self::Unknown(_) => vec![(ANY, choice)],
            _ => vec![],
        });
        each.collect()
    }

    pub fn get(&self, key: &str) -> Self {
        let mut found: Vec<Self> = vec![];
        for (_, value) in self.members().into_iter().filter(|(name, _)| *name == key || *name == ANY) {
            found.extend_from_slice(value.choices());
        }
        if found.len() > 1 { Self::Either(found) } else { found.pop().unwrap_or(Self::Absent) }
    }

    /// The items of a list. Any other value counts as a list of itself.
    pub fn items(&self) -> Vec<&Self> {
        let each = self.choices().iter().flat_map(|choice| match choice {
            Self::List { items, .. } => items.iter().flat_map(Self::choices).collect(),
            Self::Absent => vec![],
            other => vec![other],
        });
        each.collect()
    }

    /// The strings that the value may be or contain as a list, with `ANY` for an unknown one.
    pub fn names(&self) -> Vec<&str> {
        self.items().into_iter().map(|item| item.as_str().unwrap_or(ANY)).collect()
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::Literal(value) = self { value.as_str() } else { None }
    }

    /// Whether the value may be truthy.
    pub fn may_hold(&self) -> bool {
        self.choices().iter().any(|choice| match choice {
            Self::Literal(value) => !matches!(value, Bson::Null | Bson::Boolean(false) | Bson::Double(0.0)),
            other => !matches!(other, Self::Absent),
        })
    }

    /// The value, if all of it is known.
    pub fn to_bson(&self) -> Option<Bson> {
        match self {
            Self::Literal(value) => Some(value.clone()),
            Self::Object { members, origin: None, is_exact: true } => {
                let each = members
                    .iter()
                    .map(|(key, value)| Some((key.clone(), value.to_bson().filter(|_| key != ANY)?)));
                each.collect::<Option<Document>>().map(Bson::from)
            }
            Self::List { items, is_exact: true } => items.iter().map(Self::to_bson).collect(),
            _ => None,
        }
    }

    /// The known conditions of a filter. The result matches every document that the filter does, and maybe
    /// more.
    pub fn known_conditions(&self) -> Document {
        let Self::Object { members, is_exact: true, .. } = self else { return Document::new() };
        let each = members.iter().filter_map(|(key, value)| match (key.as_str(), value) {
            ("$and" | "$or", Self::List { items, is_exact: true }) if !items.is_empty() => {
                Some((key.clone(), items.iter().map(Self::known_conditions).collect()))
            }
            (ANY | "$where" | "$text" | "$comment", _) => None,
            _ => Some((key.clone(), value.to_bson()?)),
        });
        each.collect()
    }
}
