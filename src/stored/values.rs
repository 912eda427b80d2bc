//! Numbers and dates, as they are read from documents.

use mongodb::bson::{Bson, Document};

/// A number of any BSON type: dumps and other drivers change one into another.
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
