//! The `$jsonSchema` that every document of a census passes.

use mongodb::bson::{Bson, Document, doc};

use super::{Census, Field};

/// Each level of a document takes two of a validator, which the server limits too.
const MAX_DEPTH: usize = 20;

pub fn json_schema(census: &Census) -> Document {
    schema_of(census, census.root())
}

fn schema_of(census: &Census, field: &Field) -> Document {
    // A Node.js driver chooses among these three by the value, so today's choice says nothing about tomorrow's.
    let widened = |name| if ["int", "long", "double"].contains(&name) { "number" } else { name };
    let mut types: Vec<&str> = vec![];
    for name in field.ranked_types().into_iter().map(|(name, _)| widened(name)) {
        types.extend((!types.contains(&name)).then_some(name));
    }
    let mut schema =
        doc! { "bsonType": if let [only] = types[..] { Bson::from(only) } else { types.into() } };
    if field.depth >= MAX_DEPTH {
        return schema;
    }
    // The server would read such a name as a path or an operator.
    let is_nameable =
        |inner: &&Field| !inner.name.is_empty() && !inner.name.contains('.') && !inner.name.starts_with('$');
    let named: Vec<&Field> =
        field.named.iter().map(|position| census.field(*position)).filter(is_nameable).collect();
    let required: Vec<&str> =
        named.iter().filter(|inner| inner.missing.count == 0).map(|inner| inner.name.as_str()).collect();
    if !required.is_empty() {
        schema.insert("required", required);
    }
    if !named.is_empty() {
        let properties = named.iter().map(|inner| (inner.name.clone(), schema_of(census, inner).into()));
        schema.insert("properties", properties.collect::<Document>());
    }
    // With named fields beside the data, a rule for all other keys would also bind the next field that is added.
    if let Some(data_keys) = field.data_keys.filter(|_| field.named.is_empty() && field.left_out.count == 0) {
        schema.insert("additionalProperties", schema_of(census, census.field(data_keys)));
    }
    if let Some(items) = field.items {
        schema.insert("items", schema_of(census, census.field(items)));
    }
    schema
}
