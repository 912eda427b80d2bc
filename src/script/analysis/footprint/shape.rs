//! What is known of an argument of a database call.

use mongodb::bson::{Bson, Document};
use serde_json::Value;

use crate::model::footprint::{ANY, Namespace};

/// A field of stored documents.
pub type StoredField = (Namespace, String);

#[derive(Debug, Clone)]
pub enum Shape {
    /// `undefined`, or a deleted member.
    Absent,
    Literal(Bson),
    Object {
        /// A computed key is `ANY`.
        members: Vec<(String, Shape)>,
        /// It is a stored document, and `members` are the edits to it.
        origin: Option<Namespace>,
        /// Each member is sure to be there.
        is_exact: bool,
    },
    List {
        items: Vec<Shape>,
        is_exact: bool,
    },
    Either(Vec<Shape>),
    /// Computed from these fields, or from none.
    Unknown(Vec<StoredField>),
}

impl Shape {
    pub fn object(members: Vec<(String, Self)>) -> Self {
        Self::Object { members, origin: None, is_exact: true }
    }

    /// The worker leaves `null` where it took a value out.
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

    /// Of an object. Whatever else may be there has a member under `ANY`.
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

    /// Of a list; any other value is its own only item.
    pub fn items(&self) -> Vec<&Self> {
        let each = self.choices().iter().flat_map(|choice| match choice {
            Self::List { items, .. } => items.iter().flat_map(Self::choices).collect(),
            Self::Absent => vec![],
            other => vec![other],
        });
        each.collect()
    }

    /// The strings that it may be or list.
    pub fn names(&self) -> Vec<&str> {
        self.items().into_iter().map(|item| item.as_str().unwrap_or(ANY)).collect()
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::Literal(value) = self { value.as_str() } else { None }
    }

    /// Whether it may be true.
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

    /// The conditions of a filter that are known. It matches all that the filter does, and maybe more.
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
