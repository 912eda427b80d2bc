//! `indexes/<collection>.json`, read and written.

use std::path::Path;

use mongodb::bson::{Bson, Document, doc};
use serde_json::{Map, Value};

use super::shape::{DEFAULTS, FLAGS, IGNORED, IndexShape, text_weights};
use crate::{
    definitions::{
        Collations,
        files::{Takes, read_options},
    },
    error::{Error, Result},
    model::{
        Collection,
        values::{comparable, inline, is_truthy, number, plain_numbers, sorted, to_json},
    },
    text::{did_you_mean, json},
};

const KINDS: [&str; 4] = ["text", "hashed", "2d", "2dsphere"];
const OPTIONS: &[(&str, Takes)] = &[
    ("name", Takes::Text),
    ("unique", Takes::Flag),
    ("prepareUnique", Takes::Flag),
    ("sparse", Takes::Flag),
    ("hidden", Takes::Flag),
    ("background", Takes::Flag),
    ("expireAfterSeconds", Takes::Number),
    ("partialFilterExpression", Takes::Object),
    ("collation", Takes::Collation),
    ("weights", Takes::Object),
    ("default_language", Takes::Text),
    ("language_override", Takes::Text),
    ("textIndexVersion", Takes::Number),
    ("2dsphereIndexVersion", Takes::Number),
    ("wildcardProjection", Takes::Object),
    ("storageEngine", Takes::Object),
    ("bits", Takes::Number),
    ("min", Takes::Number),
    ("max", Takes::Number),
    ("ns", Takes::Text),
    ("v", Takes::Number),
];
const FORM: &str =
    r#"each entry is { "field": 1 } or [{ "field": 1 }, { "unique": true }]; [] declares no indexes"#;

/// The server's limit, which includes the index on `_id`.
const MAX_INDEXES: usize = 64;

/// The indexes that one file declares for a collection.
#[derive(Clone)]
pub struct IndexFile {
    pub collection: String,
    pub path: String,
    /// The indexes in the form that `createIndexes` takes. Each has a `name` only if the file gives one.
    pub specs: Vec<Document>,
    /// What the collection will be created as, if it is missing.
    pub planned: Collection,
}

impl IndexFile {
    pub fn read(collection: &str, path: &Path) -> Result<Self> {
        let written = json::read(path).map_err(|error| match error.message().ends_with("is empty") {
            true => error.with_hint("write [] to declare no indexes, or delete the file to leave them alone"),
            false => error,
        })?;
        Self::from_json(collection, &path.display().to_string(), &written)
    }

    pub fn from_json(collection: &str, path: &str, written: &Value) -> Result<Self> {
        let entries = written
            .as_array()
            .ok_or_else(|| Error::input(format!("{path} must hold an array")).with_hint(FORM))?;
        if entries.len() > MAX_INDEXES {
            return Err(Error::input(format!(
                "{path} declares {} indexes, and a collection can have {MAX_INDEXES}",
                entries.len()
            ))
            .with_hint("remove some; one compound or wildcard index can serve many queries"));
        }
        let read = |(position, entry)| {
            read_entry(entry).map_err(|error| error.within(format!("{path}: entry {}", position + 1)))
        };
        let specs = with_plain_directions(entries.iter().enumerate().map(read).collect::<Result<_>>()?);
        let file =
            Self { collection: collection.into(), path: path.into(), specs, planned: Collection::default() };
        // An entry without a collation may inherit one, which sets it apart from any that names its own.
        let unknown = doc! { "locale": "the collection's" };
        let shapes: Vec<IndexShape> = file
            .specs
            .iter()
            .map(|spec| IndexShape::of(spec, Some(&unknown), &Collations::default()))
            .collect();
        file.refuse_twins(&shapes)?;
        Ok(file)
    }

    /// Fails if two entries cannot exist side by side. This runs again once the collection's collation is
    /// known, which can make two entries the same.
    pub(super) fn refuse_twins(&self, shapes: &[IndexShape]) -> Result<()> {
        for (later, shape) in shapes.iter().enumerate() {
            for (earlier, other) in shapes[..later].iter().enumerate() {
                let name = |position: usize| self.specs[position].get_str("name").ok();
                let problem = match () {
                    () if name(later).is_some() && name(later) == name(earlier) => "have the same name",
                    () if are_twins(&self.specs[earlier], &self.specs[later]) => continue,
                    () if shape.has_signature_of(other) => "declare the same index",
                    () if shape.is_text() && other.is_text() => {
                        "are both text indexes, and a collection can have one"
                    }
                    () if shape.excludes(other) => "have the same keys, which needs MongoDB 5.0",
                    () => continue,
                };
                let message = format!("{}: entries {} and {} {problem}", self.path, earlier + 1, later + 1);
                return Err(Error::input(message).with_hint("keep one of them"));
            }
        }
        Ok(())
    }
}

fn read_entry(entry: &Value) -> Result<Document> {
    let none = Map::new();
    let (keys, options) = match (entry, entry.as_array().map(Vec::as_slice)) {
        (Value::Object(keys), _) | (_, Some([Value::Object(keys)])) => (keys, &none),
        (_, Some([Value::Object(keys), Value::Object(options)])) => (keys, options),
        _ => return Err(Error::input("this is no index definition").with_hint(FORM)),
    };
    if keys.is_empty() || options.contains_key("key") {
        return Err(Error::input("the keys come first, and cannot be empty").with_hint(FORM));
    }
    let key = keys.iter().map(|(field, value)| Ok((field.clone(), read_direction(field, value)?)));
    let mut spec = doc! { "key": key.collect::<Result<Document>>()? };
    spec.extend(read_options(options, OPTIONS)?);
    let meaningful = options.keys().find(|option| {
        !IGNORED.contains(&option.as_str()) && !["unique", "collation"].contains(&option.as_str())
    });
    if let Some(option) = meaningful
        .filter(|_| spec.get_document("key").is_ok_and(|key| default_name(&directions(key)) == "_id_1"))
    {
        return Err(Error::input(format!("the index on `_id` cannot have `{option}`"))
            .with_hint("remove the entry; that index always exists"));
    }
    Ok(spec)
}

fn read_direction(field: &str, value: &Value) -> Result<Bson> {
    let extended = Bson::try_from(value.clone()).ok();
    match (json::number(value).or(extended.as_ref().and_then(number)), value.as_str()) {
        (Some(direction), _) if direction != 0.0 && !field.is_empty() => Ok(plain_numbers(&direction.into())),
        (_, Some(kind)) if KINDS.contains(&kind) => Ok(kind.into()),
        (_, word) => {
            let otherwise = format!("a key is 1, -1, \"text\", \"hashed\", \"2d\" or \"2dsphere\"; {FORM}");
            Err(Error::input(format!("the key `{field}` cannot be {value}")).with_hint(did_you_mean(
                word.unwrap_or_default(),
                KINDS,
                &otherwise,
            )))
        }
    }
}

fn directions(keys: &Document) -> Document {
    let direction = |value: &Bson| match number(value) {
        _ if value.as_str().is_some() => value.clone(),
        sign => Bson::Int32(if sign < Some(0.0) && sign.is_some() { -1 } else { 1 }),
    };
    keys.iter().map(|(field, value)| (field.clone(), direction(value))).collect()
}

/// Whether two keys differ only in the size of a direction. `{ m: 1 }` and `{ m: 2 }` mean the same, and yet
/// the server holds both.
fn are_twins(spec: &Document, other: &Document) -> bool {
    let (Ok(keys), Ok(others)) = (spec.get_document("key"), other.get_document("key")) else { return false };
    default_name(keys) != default_name(others)
        && default_name(&directions(keys)) == default_name(&directions(others))
}

/// Rewrites each direction as 1 or -1, unless only its number tells the index apart from another.
pub fn with_plain_directions(specs: Vec<Document>) -> Vec<Document> {
    let plain = |spec: &Document| {
        let (mut plain, keys) = (spec.clone(), spec.get_document("key").cloned().unwrap_or_default());
        let has_twin = specs.iter().any(|other| are_twins(spec, other));
        plain.insert("key", if has_twin { plain_numbers(&keys.into()) } else { directions(&keys).into() });
        plain
    };
    specs.iter().map(plain).collect()
}

/// The name that MongoDB's drivers give an index.
pub fn default_name(keys: &Document) -> String {
    let part = |(field, value): (&String, &Bson)| {
        format!("{field}_{}", value.as_str().map_or_else(|| comparable(value), String::from))
    };
    keys.iter().map(part).collect::<Vec<_>>().join("_")
}

/// An index as a person would declare it: its keys, and the options that are not defaults.
pub fn shorten(spec: &Document, collations: &Collations) -> (Document, Document) {
    let weights = text_weights(spec);
    let mut keys = Document::new();
    for (field, value) in spec.get_document("key").into_iter().flatten() {
        match field.as_str() {
            "_fts" => keys.extend(weights.keys().map(|field| (field.clone(), "text".into()))),
            "_ftsx" => {}
            _ => drop(keys.insert(field, plain_numbers(value))),
        }
    }
    let mut options = Document::new();
    for (name, value) in spec {
        // Each server has a newest version of its own, and only an older one is somebody's choice.
        let is_current_version = name.ends_with("IndexVersion") && number(value) >= Some(3.0);
        let is_default =
            is_current_version || DEFAULTS.contains(&(name.as_str(), comparable(value).as_str()));
        let value = match (name.as_str(), value) {
            ("name", name) if name.as_str() != Some(&default_name(&keys)) => name.clone(),
            _ if is_default || IGNORED.contains(&name.as_str()) => continue,
            (flag, _) if FLAGS.contains(&flag) && !is_truthy(value) => continue,
            (flag, _) if FLAGS.contains(&flag) => true.into(),
            ("weights", _) => match weights
                .clone()
                .into_iter()
                .filter(|(_, weight)| comparable(weight) != "1")
                .collect::<Document>()
            {
                heavier if heavier.is_empty() => continue,
                heavier => heavier.into(),
            },
            ("collation", Bson::Document(collation)) => {
                collations.shorten(collation, &Collations::locale_of(collation)).into()
            }
            ("partialFilterExpression", filter) => filter.clone(),
            _ => plain_numbers(value),
        };
        options.insert(name, value);
    }
    (keys, sorted(&options))
}

/// One entry of an index file.
pub fn render((keys, options): (Document, Document)) -> String {
    inline(&to_json(&if options.is_empty() { keys.into() } else { vec![keys, options].into() }))
}
