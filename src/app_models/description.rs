//! What a source of models says about a collection. `js-prelude/models/mongoose.js` is one such source.

use mongodb::bson::{Bson, Document, doc};
use serde::Deserialize;

/// The model of one collection.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Model {
    pub name: String,
    pub collection: String,
    pub shape: Shape,
    /// The entries that an index file would have.
    pub indexes: Vec<serde_json::Value>,
    /// The field whose value tells the `variants` apart.
    pub variant_key: Option<String>,
    pub variants: Vec<Variant>,
}

/// A model for those documents of a collection that have `value` in its `variant_key`.
#[derive(Debug, Clone, Deserialize)]
pub struct Variant {
    pub name: String,
    pub value: Bson,
    pub shape: Shape,
}

/// The fields of a document or a sub-document.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Shape {
    pub fields: Vec<(String, Value)>,
    /// Fields that it does not name are welcome.
    pub is_open: bool,
}

/// What one field, or each item of an array or a map, may hold.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Value {
    pub kind: Kind,
    pub is_required: bool,
    pub default: DefaultValue,
    /// The values of its enum. With none, any value is allowed.
    pub allowed: Vec<Bson>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum DefaultValue {
    #[default]
    None,
    Constant(Bson),
    /// A function makes it, so only a person can say what old documents should get.
    Computed,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Kind {
    #[default]
    Any,
    /// The name of a BSON type as `$type` has it, or `number`.
    Scalar(String),
    /// A sub-document, whose fields count only where it exists.
    Object(Shape),
    /// A group of fields, whose defaults apply even where the group is missing.
    Nested(Shape),
    Array(Box<Value>),
    Map(Box<Value>),
}

/// Some documents of a collection, with the fields that they should have.
pub struct Part {
    /// The model's name, if the part is not the whole collection.
    pub variant: Option<String>,
    pub filter: Document,
    /// The fields that put a document into this part.
    pub example: Document,
    pub shape: Shape,
}

impl Kind {
    /// The BSON types that fit. With none, every type does.
    pub fn types(&self) -> Vec<&str> {
        match self {
            Self::Any => vec![],
            Self::Scalar(name) if name == "number" || name == "double" => vec!["double", "int", "long"],
            Self::Scalar(name) => vec![name],
            Self::Object(_) | Self::Nested(_) | Self::Map(_) => vec!["object"],
            Self::Array(_) => vec!["array"],
        }
    }

    pub fn name(&self) -> &str {
        if let Self::Scalar(name) = self { name } else { self.types().first().unwrap_or(&"anything") }
    }
}

impl Shape {
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.fields.iter().find(|(own, _)| own == name).map(|(_, value)| value)
    }
}

impl Model {
    /// The fields that all variants have alike, which hold for the whole collection.
    pub fn shared_shape(&self) -> Shape {
        let is_shared = |(name, value): &&(String, Value)| {
            self.variants.iter().all(|variant| variant.shape.get(name) == Some(value))
        };
        let fields = self.shape.fields.iter().filter(is_shared).cloned().collect();
        Shape { fields, is_open: self.shape.is_open || !self.variants.is_empty() }
    }

    /// Splits the model so that each field of each document is checked once.
    pub fn parts(&self) -> Vec<Part> {
        let shared = self.shared_shape();
        let own = |shape: &Shape| {
            let unchecked = |(name, value): &(String, Value)| {
                (name.clone(), shared.get(name).map_or(value.clone(), |_| Value::default()))
            };
            Shape { fields: shape.fields.iter().map(unchecked).collect(), ..*shape }
        };
        let mut all = vec![Part { variant: None, filter: doc! {}, example: doc! {}, shape: shared.clone() }];
        if let Some(key) = self.variant_key.as_ref().filter(|_| !self.variants.is_empty()) {
            let values: Vec<&Bson> = self.variants.iter().map(|variant| &variant.value).collect();
            let filter = doc! { key: { "$nin": values } };
            all.push(Part {
                variant: Some(self.name.clone()),
                filter,
                example: doc! {},
                shape: own(&self.shape),
            });
            all.extend(self.variants.iter().map(|variant| Part {
                variant: Some(variant.name.clone()),
                filter: doc! { key: &variant.value },
                example: doc! { key: &variant.value },
                shape: own(&variant.shape),
            }));
        }
        all
    }
}
