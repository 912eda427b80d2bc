//! The changes that a generated patch makes, and what each means for a value.

use crate::rig::*;

/// A field at this path lies in each element of the array `items`.
pub const IN_ITEMS: &str = "items.";

#[derive(Clone, Debug)]
pub enum Change {
    /// Gives a new field a default.
    Default(String),
    /// A new field that must hold one of these values, and otherwise gets the first.
    Enum(String, Vec<String>),
    /// The second is computed from the first.
    Derive(String, String),
    Rename(String, String),
    /// Two words become a field each.
    Split(String, [String; 2]),
    Drop(String),
    /// Each of these values of an enum gets another spelling.
    Recode(String, Vec<String>),
    /// Digits become a number.
    Retype(String),
}

/// One change in each of the forms that a patch can give it.
pub struct Forms {
    pub pending: Value,
    /// Not every change can be written with update operators.
    pub operators: Option<Value>,
    pub stages: Value,
    /// Statements that edit the document `d`, with the helpers of `spelling.rs`.
    pub statements: String,
    pub down: Option<(Value, Value)>,
}

pub fn recoded(value: &str) -> String {
    if value.starts_with('E') { value.to_lowercase() } else { format!("{value}x") }
}

fn has(field: &str) -> Value {
    json!({ field: { "$exists": true } })
}

fn lacks(field: &str) -> Value {
    json!({ field: { "$exists": false } })
}

fn each_item(item: Value) -> Value {
    json!([{ "$set": { "items": { "$map": { "input": "$items", "in": item } } } }])
}

fn rename_in_items(from: &str, to: &str) -> Value {
    let others = json!({ "$filter": { "input": { "$objectToArray": "$$this" }, "as": "f", "cond": { "$ne": ["$$f.k", from] } } });
    each_item(json!({ "$mergeObjects": [{ "$arrayToObject": others }, { to: format!("$$this.{from}") }] }))
}

fn mapping(field: &str, pairs: impl Iterator<Item = (String, String)>) -> Value {
    let value = format!("${field}");
    let branches: Vec<Value> =
        pairs.map(|(old, new)| json!({ "case": { "$eq": [value, old] }, "then": new })).collect();
    json!([{ "$set": { field: { "$switch": { "branches": branches, "default": value } } } }])
}

impl Change {
    /// With `is_strict`, the filter excludes the documents that later patches have changed.
    pub fn forms(&self, is_strict: bool) -> Forms {
        let unset = |field: &str| Some((json!({}), json!({ "$unset": { field: 1 } })));
        match self {
            Self::Default(path) if path.starts_with(IN_ITEMS) => {
                let field = &path[IN_ITEMS.len()..];
                Forms {
                    pending: json!({ "items": { "$elemMatch": lacks(field) } }),
                    operators: None,
                    stages: each_item(json!({ "$mergeObjects": [{ field: "default" }, "$$this"] })),
                    statements: format!(
                        "d.items.forEach((item) => {{ item[name('{field}')] ??= 'default'; }});"
                    ),
                    down: unset(&format!("items.$[].{field}")),
                }
            }
            Self::Rename(from, to) if from.starts_with(IN_ITEMS) => {
                let (old, new) = (&from[IN_ITEMS.len()..], &to[IN_ITEMS.len()..]);
                Forms {
                    pending: has(from),
                    operators: None,
                    stages: rename_in_items(old, new),
                    statements: format!(
                        "d.items.forEach((item) => {{ item[name('{new}')] = item[name('{old}')]; delete item[name('{old}')]; }});"
                    ),
                    down: Some((has(to), rename_in_items(new, old))),
                }
            }
            Self::Default(field) | Self::Enum(field, _) => {
                let (pending, value) = match self {
                    Self::Enum(_, values) => (json!({ field: { "$nin": values } }), values[0].as_str()),
                    _ => (lacks(field), "default"),
                };
                Forms {
                    pending,
                    operators: Some(json!({ "$set": { field: value } })),
                    stages: json!([{ "$set": { field: value } }]),
                    statements: format!("{} = '{value}';", place(field)),
                    down: unset(field),
                }
            }
            Self::Derive(from, to) => Forms {
                pending: if is_strict { json!({ "$and": [has(from), lacks(to)] }) } else { lacks(to) },
                operators: None,
                stages: json!([{ "$set": { to: { "$concat": [{ "$toString": format!("${from}") }, "+"] } } }]),
                statements: format!("{} = {1} ? {1} + '+' : null;", place(to), place(from)),
                down: unset(to),
            },
            Self::Rename(from, to) => Forms {
                pending: has(from),
                operators: Some(json!({ "$rename": { from: to } })),
                stages: json!([{ "$set": { to: format!("${from}") } }, { "$unset": from }]),
                statements: format!("{} = {1}; delete {1};", place(to), place(from)),
                down: Some((json!({}), json!({ "$rename": { to: from } }))),
            },
            Self::Split(from, [left, right]) => {
                let word = |at: i32| json!({ "$arrayElemAt": [{ "$split": [format!("${from}"), " "] }, at] });
                let joined = json!({ "$concat": [format!("${left}"), " ", format!("${right}")] });
                Forms {
                    pending: if is_strict { has(from) } else { lacks(left) },
                    operators: None,
                    stages: json!([{ "$set": { left: word(0), right: word(1) } }, { "$unset": from }]),
                    statements: format!(
                        "const words = ({0} || '').split(' '); {1} = words[0] || null; {2} = words[1] || null; delete {0};",
                        place(from),
                        place(left),
                        place(right)
                    ),
                    down: Some((
                        has(left),
                        json!([{ "$set": { from: joined } }, { "$unset": [left, right] }]),
                    )),
                }
            }
            Self::Drop(field) => Forms {
                pending: has(field),
                operators: Some(json!({ "$unset": { field: 1 } })),
                stages: json!([{ "$unset": field }]),
                statements: format!("delete {};", place(field)),
                down: None,
            },
            Self::Recode(field, values) => {
                let pairs = || values.iter().map(|value| (value.clone(), recoded(value)));
                let table: Value = pairs().collect();
                Forms {
                    pending: json!({ field: { "$in": values } }),
                    operators: None,
                    stages: mapping(field, pairs()),
                    statements: format!("{0} = {table}[{0}];", place(field)),
                    down: Some((has(field), mapping(field, pairs().map(|(old, new)| (new, old))))),
                }
            }
            Self::Retype(field) => {
                let value = format!("${field}");
                Forms {
                    pending: json!({ field: { "$type": "string" } }),
                    operators: None,
                    stages: json!([{ "$set": { field: { "$convert": { "input": value, "to": "int", "onError": value } } } }]),
                    statements: format!("{0} = Number({0}) || {0};", place(field)),
                    down: Some((has(field), json!([{ "$set": { field: { "$toString": value } } }]))),
                }
            }
        }
    }

    /// Where the change takes a value of `field`, and in what form. `None` if it leaves the value alone.
    pub fn carries(&self, field: &str, value: &Bson) -> Option<Vec<(&str, Bson)>> {
        let text = value.as_str().unwrap_or_default();
        match self {
            Self::Rename(from, to) if from == field => Some(vec![(to, value.clone())]),
            Self::Split(from, parts) if from == field => {
                Some(parts.iter().map(String::as_str).zip(text.split(' ').map(Bson::from)).collect())
            }
            Self::Drop(dropped) if dropped == field => Some(vec![]),
            Self::Recode(own, _) if own == field => Some(vec![(own, recoded(text).into())]),
            Self::Retype(own) if own == field => Some(vec![(own, text.parse::<i32>().ok()?.into())]),
            _ => None,
        }
    }
}

/// A path of the document `d`, in JavaScript.
fn place(path: &str) -> String {
    path.split('.').fold("d".into(), |owner, key| format!("{owner}[name('{key}')]"))
}

pub fn value_at<'a>(document: &'a Document, path: &str) -> Option<&'a Bson> {
    let Some((first, rest)) = path.split_once('.') else { return document.get(path) };
    let inner = document.get(first)?;
    value_at(inner.as_array().map_or(Some(inner), |items| items.first())?.as_document()?, rest)
}
