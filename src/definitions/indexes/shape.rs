//! Normalizes an index, so that a file's definition and the server's version of it compare equal.

use std::collections::{BTreeMap, BTreeSet};

use mongodb::bson::{Bson, Document};

use crate::{
    definitions::Collations,
    model::values::{comparable, is_truthy, number, plain_numbers, sorted},
};

/// The fields that are not compared as options. The last three are left by old drivers.
pub const IGNORED: &[&str] = &["key", "name", "v", "ns", "background", "dropDups", "safe", "w"];
pub const FLAGS: &[&str] = &["unique", "sparse", "hidden", "prepareUnique"];
pub const DEFAULTS: &[(&str, &str)] = &[
    ("default_language", "\"english\""),
    ("language_override", "\"language\""),
    ("bits", "26"),
    ("min", "-180"),
    ("max", "180"),
];
/// The options that only a user sets. Any other option may be one that the server adds, so it counts only
/// where a file states it.
const ONLY_FROM_USERS: &str = "unique prepareUnique sparse hidden expireAfterSeconds partialFilterExpression \
    collation weights default_language language_override wildcardProjection storageEngine bits min max";
/// The options that, with the keys, decide whether the server treats two definitions as one index.
const SIGNATURE: &[&str] =
    &["unique", "sparse", "partialFilterExpression", "collation", "wildcardProjection"];
const TEXT: &str = "\"text\"";

/// The keys and options of an index in a normalized form, without its name.
#[derive(Debug, Clone, PartialEq)]
pub struct IndexShape {
    /// All text fields are one key here, and their names are in the `weights` option.
    pub keys: Vec<(String, String)>,
    options: BTreeMap<String, String>,
    /// Before MongoDB 5.0, only keys and collation tell two indexes apart.
    pub has_coarse_signature: bool,
}

impl IndexShape {
    /// `inherited` is the collection's collation, for a definition that the server has not seen yet.
    pub fn of(spec: &Document, inherited: Option<&Document>, collations: &Collations) -> Self {
        let mut keys = vec![];
        for (field, value) in
            spec.get_document("key").into_iter().flatten().filter(|(field, _)| *field != "_ftsx")
        {
            keys.push(match value.as_str() {
                Some("text") => ("_fts".to_owned(), TEXT.to_owned()),
                Some(_) => (field.clone(), comparable(value)),
                None => (
                    field.clone(),
                    if number(value).is_some_and(|sign| sign < 0.0) { "-1" } else { "1" }.into(),
                ),
            });
        }
        keys.dedup();
        let mut options = BTreeMap::new();
        for (name, value) in spec.iter().filter(|(name, _)| !IGNORED.contains(&name.as_str())) {
            let meaning = match (name.as_str(), value) {
                (flag, _) if FLAGS.contains(&flag) => is_truthy(value).then(|| "true".into()),
                ("collation", Bson::Document(collation)) => collations.comparable(collation),
                ("partialFilterExpression", Bson::Document(filter)) => {
                    Some(format!("{:?}", conditions(filter)))
                }
                ("wildcardProjection", Bson::Document(projection)) => {
                    Some(format!("{:?}", projected(projection)))
                }
                // The server keeps whole seconds in 32 bits.
                ("expireAfterSeconds", _) => Some(
                    number(value).map_or_else(|| comparable(value), |seconds| (seconds as i32).to_string()),
                ),
                _ => Some(comparable(value))
                    .filter(|value| !DEFAULTS.contains(&(name.as_str(), value.as_str()))),
            };
            options.extend(meaning.map(|meaning| (name.clone(), meaning)));
        }
        let mut shape = Self { keys, options, has_coarse_signature: false };
        if shape.is_text() {
            shape.options.insert("weights".into(), comparable(&text_weights(spec).into()));
        }
        if let Some(inherited) = inherited.filter(|_| !spec.contains_key("collation") && shape.can_collate())
        {
            shape
                .options
                .extend(collations.comparable(inherited).map(|collation| ("collation".into(), collation)));
        }
        shape
    }

    pub fn has(&self, option: &str) -> bool {
        self.options.contains_key(option)
    }

    /// The same keys and collation, as a unique index on the documents that match `filter`.
    pub fn unique_among(&self, filter: &Document) -> Self {
        let mut partial = self.clone();
        partial.options.retain(|option, _| option == "collation");
        partial.options.insert("unique".into(), "true".into());
        partial.options.insert("partialFilterExpression".into(), format!("{:?}", conditions(filter)));
        partial
    }

    pub fn is_text(&self) -> bool {
        self.keys.iter().any(|(_, kind)| kind == TEXT)
    }

    /// Whether the index has only ascending and descending keys, and no wildcard.
    pub fn is_ordinary(&self) -> bool {
        self.keys.iter().all(|(field, kind)| ["1", "-1"].contains(&kind.as_str()) && !field.ends_with("$**"))
    }

    pub fn can_collate(&self) -> bool {
        !self.is_text() && self.keys.iter().all(|(_, kind)| kind != "\"2d\"")
    }

    pub fn has_signature_of(&self, other: &Self) -> bool {
        let same = |option: &&str| self.options.get(*option) == other.options.get(*option);
        self.keys == other.keys && SIGNATURE.iter().chain(&["weights"]).all(same)
    }

    /// Whether the server refuses to hold both indexes, whatever their names.
    pub fn excludes(&self, other: &Self) -> bool {
        let is_alike =
            self.keys == other.keys && self.options.get("collation") == other.options.get("collation");
        self.has_signature_of(other)
            || (self.is_text() && other.is_text())
            || (self.has_coarse_signature && is_alike)
    }

    /// The names of the options in which `existing` differs from this declared index.
    pub fn differences(&self, existing: &Self) -> Vec<String> {
        let names: BTreeSet<&String> = self.options.keys().chain(existing.options.keys()).collect();
        let counts = |name: &str| self.has(name) || ONLY_FROM_USERS.split(' ').any(|option| option == name);
        let differing = names
            .into_iter()
            .filter(|name| counts(name) && self.options.get(*name) != existing.options.get(*name));
        (self.keys != existing.keys)
            .then(|| "keys".to_owned())
            .into_iter()
            .chain(differing.cloned())
            .collect()
    }

    /// The same index with the directions of the first `count` keys turned round.
    pub fn flipped(&self, count: usize) -> Option<Self> {
        let mut flipped = self.clone();
        for (_, direction) in flipped.keys.iter_mut().take(count) {
            *direction = (-direction.parse::<i32>().ok()?).to_string();
        }
        Some(flipped)
    }
}

/// Every text field with its weight, by name.
pub fn text_weights(spec: &Document) -> Document {
    let fields = spec.get_document("key").into_iter().flatten();
    let fields = fields.filter(|(field, kind)| kind.as_str() == Some("text") && *field != "_fts");
    let mut weights: Document = fields.map(|(field, _)| (field.clone(), Bson::Int32(1))).collect();
    for (field, weight) in spec.get_document("weights").into_iter().flatten() {
        // The server keeps whole weights.
        weights.insert(
            field,
            number(weight).map_or(weight.clone(), |weight| plain_numbers(&weight.trunc().into())),
        );
    }
    sorted(&weights)
}

/// A filter as the set of its conditions, since the server takes these spellings for one filter.
fn conditions(filter: &Document) -> BTreeSet<String> {
    let mut all = BTreeSet::new();
    for (field, condition) in filter {
        let operators = condition
            .as_document()
            .filter(|inner| inner.keys().next().is_some_and(|key| key.starts_with('$')));
        match (field.as_str(), condition.as_array(), operators) {
            ("$and" | "$or", Some(parts), _) if field == "$and" || parts.len() == 1 => {
                all.extend(parts.iter().filter_map(Bson::as_document).flat_map(conditions))
            }
            ("$or", Some(parts), _) => {
                let branches: BTreeSet<_> =
                    parts.iter().filter_map(Bson::as_document).map(conditions).collect();
                all.insert(format!("$or {branches:?}"));
            }
            (_, _, Some(operators)) => all.extend(operators.iter().map(|(operator, operand)| {
                let operand = match (operator.as_str(), operand) {
                    ("$type", types) => format!("{:?}", type_numbers(types)),
                    ("$exists", flag) => is_truthy(flag).to_string(),
                    ("$in", Bson::Array(choices)) => {
                        let choices: BTreeSet<_> = choices.iter().map(comparable).collect();
                        match choices.first().filter(|_| choices.len() == 1) {
                            Some(only) => return format!("{field} $eq {only}"),
                            None => format!("{choices:?}"),
                        }
                    }
                    _ => comparable(operand),
                };
                format!("{field} {operator} {operand}")
            })),
            _ => drop(all.insert(format!("{field} $eq {}", comparable(condition)))),
        }
    }
    all
}

/// The type numbers that a `$type` operand means. The operand has names or numbers, alone or in a list.
fn type_numbers(types: &Bson) -> BTreeSet<String> {
    const NAMES: &str = "double string object array binData undefined objectId bool date null regex dbPointer javascript symbol javascriptWithScope int timestamp long decimal";
    let numbered = |kind: &Bson| match NAMES.split(' ').position(|name| kind.as_str() == Some(name)) {
        Some(position) => (position + 1).to_string(),
        None => comparable(kind),
    };
    types.as_array().map_or(std::slice::from_ref(types), Vec::as_slice).iter().map(numbered).collect()
}

/// Dotted paths and whether each is included. `_id` is left out unless asked for.
fn projected(projection: &Document) -> BTreeMap<String, bool> {
    let mut paths = BTreeMap::new();
    for (field, value) in projection {
        match value {
            Bson::Document(inner) => {
                paths.extend(projected(inner).into_iter().map(|(path, on)| (format!("{field}.{path}"), on)))
            }
            _ if field == "_id" && !is_truthy(value) && projection.len() > 1 => {}
            _ => drop(paths.insert(field.clone(), is_truthy(value))),
        }
    }
    paths
}
