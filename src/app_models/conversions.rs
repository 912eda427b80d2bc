//! The changes of type that lose nothing, and the values for which that holds.

use mongodb::bson::{Bson, DateTime, Document, Regex, bson, doc, oid::ObjectId};

use super::{Kind, place::has_type};

/// These patterns end in `$(?!\n)`, since `$` alone also matches before a final line break. None allows a leading
/// zero, which a number would lose, or more digits than its type holds.
const NUMBER: &str = r"^(?=.{1,15}$)-?(0|[1-9]\d*)(\.\d+)?$(?!\n)";
const DECIMAL: &str = r"^(?=.{1,34}$)-?(0|[1-9]\d*)(\.\d+)?$(?!\n)";
const INT: &str = r"^(0|-?[1-9]\d{0,8})$(?!\n)";
const LONG: &str = r"^(0|-?[1-9]\d{0,17})$(?!\n)";
const OBJECT_ID: &str = r"^[0-9a-fA-F]{24}$(?!\n)";
const FLAG: &str = r"^(true|false)$(?!\n)";
/// A time without a zone could mean any of them.
const DATE: &str = r"^\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d{1,3})?(Z|[+-]\d\d:\d\d))?$(?!\n)";

#[derive(Debug, Clone, PartialEq)]
pub struct Conversion {
    from: &'static str,
    /// The type as `$convert` names it, or `array`.
    to: &'static str,
    exactness: Exactness,
    /// A value before and after it.
    pub example: (Bson, Bson),
}

/// Which values convert exactly.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Exactness {
    All,
    Matching(&'static str),
    /// The strings that look like a date, and are one.
    ValidDates,
    /// The values that come back when they are converted in both directions.
    RoundTrip,
}

pub fn example_of(type_name: &str) -> Option<Bson> {
    Some(match type_name {
        "string" => "1".into(),
        "int" => 1.into(),
        "long" => 1_i64.into(),
        "double" => 1.0.into(),
        "decimal" => Bson::Decimal128("1".parse().ok()?),
        "bool" => true.into(),
        "objectId" => ObjectId::from_bytes([7; 12]).into(),
        "date" => DateTime::from_millis(1_700_000_000_000).into(),
        _ => return None,
    })
}

impl Conversion {
    pub fn between(from: &'static str, wanted: &Kind) -> Option<Self> {
        use Exactness::*;
        let is_number = ["int", "long", "double", "decimal"].contains(&from);
        let (to, exactness) = match (from, wanted.name()) {
            (_, "array") => {
                let Kind::Array(item) = wanted else { return None };
                let old = example_of(from).filter(|_| item.kind.types().contains(&from))?;
                return Some(Self {
                    from,
                    to: "array",
                    exactness: All,
                    example: (old.clone(), vec![old].into()),
                });
            }
            ("string", "number" | "double") => ("double", Matching(NUMBER)),
            ("string", "decimal") => ("decimal", Matching(DECIMAL)),
            ("string", "int") => ("int", Matching(INT)),
            ("string", "long") => ("long", Matching(LONG)),
            ("string", "objectId") => ("objectId", Matching(OBJECT_ID)),
            ("string", "bool") => ("bool", Matching(FLAG)),
            ("string", "date") => ("date", ValidDates),
            ("int" | "long" | "decimal" | "bool" | "objectId" | "date", "string") => ("string", All),
            ("double", "string") => ("string", RoundTrip),
            ("int" | "long", "decimal") => ("decimal", All),
            ("int", "long") => ("long", All),
            (_, "number" | "double") if is_number => ("double", RoundTrip),
            (_, "decimal") if is_number => ("decimal", RoundTrip),
            (_, "int") if is_number => ("int", RoundTrip),
            (_, "long") if is_number => ("long", RoundTrip),
            (_, "bool") if is_number => ("bool", RoundTrip),
            _ => return None,
        };
        let text_of = |type_name: &str| match example_of(type_name)? {
            Bson::ObjectId(id) => Some(id.to_hex().into()),
            Bson::DateTime(_) => Some("2023-11-14T22:13:20.000Z".into()),
            Bson::Boolean(_) => Some("true".into()),
            _ => example_of("string"),
        };
        let example = match (from, to) {
            ("string", _) => (text_of(to)?, example_of(to)?),
            (_, "string") => (example_of(from)?, text_of(from)?),
            // The server gives a double fifteen digits.
            ("double", "decimal") => (1.0.into(), Bson::Decimal128("1.00000000000000".parse().ok()?)),
            _ => (example_of(from)?, example_of(to)?),
        };
        Some(Self { from, to, exactness, example })
    }

    /// The query operators for the values that convert exactly, if operators can tell. They would match an array that
    /// holds such a value too.
    pub fn condition(&self) -> Option<Document> {
        let mut condition = match self.exactness {
            Exactness::All => doc! { "$type": self.from },
            Exactness::Matching(pattern) => doc! { "$type": self.from, "$regex": regex(pattern) },
            Exactness::ValidDates | Exactness::RoundTrip => return None,
        };
        condition.insert("$not", doc! { "$type": "array" });
        Some(condition)
    }

    /// An expression that is true if `value` converts exactly. It never fails.
    pub fn is_exact(&self, value: &str) -> Bson {
        let tried =
            |input: Bson, to: &str| bson!({ "$convert": { "input": input, "to": to, "onError": null } });
        let matches = |pattern| bson!({ "$regexMatch": { "input": value, "regex": regex(pattern) } });
        let test = match self.exactness {
            Exactness::All => return has_type(value, &[self.from]),
            Exactness::Matching(pattern) => matches(pattern),
            Exactness::ValidDates => {
                bson!({ "$and": [matches(DATE), { "$ne": [tried(value.into(), "date"), null] }] })
            }
            Exactness::RoundTrip => bson!({ "$eq": [tried(tried(value.into(), self.to), self.from), value] }),
        };
        bson!({ "$cond": [has_type(value, &[self.from]), test, false] })
    }

    pub fn converted(&self, value: &str) -> Bson {
        match (self.from, self.to) {
            (_, "array") => bson!([value]),
            // `$toBool` makes every string true.
            ("string", "bool") => bson!({ "$eq": [value, "true"] }),
            (_, to) => bson!({ format!("$to{}{}", to[..1].to_uppercase(), &to[1..]): value }),
        }
    }
}

fn regex(pattern: &str) -> Bson {
    Regex { pattern: pattern.into(), options: String::new() }.into()
}
