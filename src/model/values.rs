//! Helpers that compare BSON values and write them as JSON.

use mongodb::bson::{self, Bson, Document, RawDocumentBuf};
use serde_json::{Value, json};

/// A text that is equal for equal values: numbers of any type agree, and the order of keys counts,
/// which `Document`'s own `==` ignores.
pub fn comparable(value: &Bson) -> String {
    plain_numbers(value).into_relaxed_extjson().to_string()
}

/// Converts a raw document without changing its values. Serde would read a stored `{ $numberLong: '5' }` as a
/// Long, so it is only the fallback for strings that are not UTF-8.
pub fn as_stored(raw: RawDocumentBuf) -> bson::de::Result<Document> {
    Document::try_from(raw.as_ref()).or_else(|_| bson::from_slice_utf8_lossy(raw.as_bytes()))
}

/// Like `comparable`, but a Decimal or a small Long differs from a plain number of the same value.
pub fn comparable_by_type(value: &Bson) -> String {
    let is_chosen = |leaf: &Bson| {
        matches!(leaf, Bson::Decimal128(_)) || leaf.as_i64().is_some_and(|long| i32::try_from(long).is_ok())
    };
    to_json(&rebuilt(
        value,
        &|leaf| if is_chosen(leaf) { leaf.clone() } else { plain_numbers(leaf) },
        &|fields| fields,
    ))
    .to_string()
}

pub fn sorted_deeply(value: &Bson) -> Bson {
    rebuilt(value, &Bson::clone, &|fields| sorted(&fields))
}

fn rebuilt(value: &Bson, leaf: &impl Fn(&Bson) -> Bson, document: &impl Fn(Document) -> Document) -> Bson {
    match value {
        Bson::Document(fields) => document(
            fields.iter().map(|(key, value)| (key.clone(), rebuilt(value, leaf, document))).collect(),
        )
        .into(),
        Bson::Array(items) => items.iter().map(|item| rebuilt(item, leaf, document)).collect(),
        _ => leaf(value),
    }
}

/// The value with each whole number in the smallest type that holds it.
pub fn plain_numbers(value: &Bson) -> Bson {
    let plain = |leaf: &Bson| match number(leaf).filter(|number| number.fract() == 0.0) {
        Some(whole) if whole.abs() <= f64::from(i32::MAX) => Bson::Int32(whole as i32),
        Some(whole) if whole.abs() < 2f64.powi(53) => Bson::Int64(whole as i64),
        _ => leaf.clone(),
    };
    rebuilt(value, &plain, &|fields| fields)
}

pub fn sorted(document: &Document) -> Document {
    let mut fields: Vec<(String, Bson)> = document.clone().into_iter().collect();
    fields.sort_by(|a, b| a.0.cmp(&b.0));
    fields.into_iter().collect()
}

/// Whether the server would read this value as a flag that is set.
pub fn is_truthy(value: &Bson) -> bool {
    !matches!(value, Bson::Null | Bson::Undefined | Bson::Boolean(false)) && number(value) != Some(0.0)
}

/// Extended JSON that reads back as the same types.
pub fn to_json(value: &Bson) -> Value {
    match value {
        Bson::Document(document) => {
            document.iter().map(|(key, value)| (key.clone(), to_json(value))).collect()
        }
        Bson::Array(items) => items.iter().map(to_json).collect(),
        Bson::Int64(small) if i32::try_from(*small).is_ok() => json!({ "$numberLong": small.to_string() }),
        other => other.clone().into_relaxed_extjson(),
    }
}

/// Writes JSON on one line, spaced as people write it.
pub fn inline(value: &Value) -> String {
    match value {
        Value::Object(members) if !members.is_empty() => {
            let members = members
                .iter()
                .map(|(key, value)| format!("{}: {}", Value::from(key.as_str()), inline(value)));
            format!("{{ {} }}", members.collect::<Vec<_>>().join(", "))
        }
        Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        other => other.to_string(),
    }
}

/// Reads a number of any BSON type, since dumps and other drivers change one type into another.
pub fn number(value: &Bson) -> Option<f64> {
    match value {
        Bson::Int32(number) => Some(f64::from(*number)),
        Bson::Int64(number) => Some(*number as f64),
        Bson::Double(number) => Some(*number),
        Bson::Decimal128(number) => number.to_string().parse().ok(),
        _ => None,
    }
}

pub fn integer(document: &Document, field: &str) -> Option<i64> {
    document.get(field).and_then(number).map(|number| number as i64)
}

/// RFC 3339 in UTC, to the second.
pub fn timestamp(date: &mongodb::bson::DateTime) -> String {
    let whole = mongodb::bson::DateTime::from_millis(date.timestamp_millis().div_euclid(1000) * 1000);
    whole.try_to_rfc3339_string().unwrap_or_default()
}
