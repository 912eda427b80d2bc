//! The validator that says what a model says of types, required fields and enums.

use mongodb::bson::{Bson, Document, doc};

use super::{Kind, Model, Shape, Value};

/// The start of the title by which a validator is known as one that `miri models pull` wrote.
pub const MARK: &str = "From the model ";

/// Fields that the model does not name are accepted, so that an older version of the application can still write.
pub fn of(model: &Model) -> Document {
    let mut schema = doc! { "title": format!("{MARK}{}", model.name) };
    schema.extend(of_shape(&model.shared_shape()));
    doc! { "$jsonSchema": schema }
}

fn of_shape(shape: &Shape) -> Document {
    let required: Vec<&String> =
        shape.fields.iter().filter(|(_, value)| value.is_required).map(|(name, _)| name).collect();
    let rules = shape.fields.iter().map(|(name, value)| (name.clone(), of_value(value)));
    let properties: Document =
        rules.filter(|(_, rule)| !rule.is_empty()).map(|(name, rule)| (name, rule.into())).collect();
    let mut schema = doc! {};
    schema.extend((!required.is_empty()).then(|| ("required".to_owned(), required.into())));
    schema.extend((!properties.is_empty()).then(|| ("properties".to_owned(), properties.into())));
    schema
}

fn of_value(value: &Value) -> Document {
    let (mut types, mut rule) = (value.kind.types(), doc! {});
    if types.is_empty() {
        return rule;
    }
    types.extend((!value.is_required).then_some("null"));
    rule.insert("bsonType", if let [only] = types[..] { Bson::from(only) } else { types.into() });
    if !value.allowed.is_empty() {
        let null = (!value.is_required && !value.allowed.contains(&Bson::Null)).then_some(Bson::Null);
        rule.insert("enum", Vec::from_iter(value.allowed.iter().cloned().chain(null)));
    }
    let (keyword, item) = match &value.kind {
        Kind::Object(shape) | Kind::Nested(shape) => {
            return rule.into_iter().chain(of_shape(shape)).collect();
        }
        Kind::Array(item) => ("items", of_value(item)),
        Kind::Map(item) => ("additionalProperties", of_value(item)),
        Kind::Any | Kind::Scalar(_) => return rule,
    };
    rule.extend((!item.is_empty()).then(|| (keyword.to_owned(), item.into())));
    rule
}
