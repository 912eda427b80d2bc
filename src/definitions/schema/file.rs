//! `_schema/<name>.json`, read and written.

use std::path::Path;

use mongodb::bson::{Bson, Document};

use crate::{
    definitions::{
        Collations,
        files::{Takes, read_options},
    },
    error::{Error, Result},
    model::{
        Collection,
        values::{number, plain_numbers, sorted, to_json},
    },
    text::json,
};

const OPTIONS: &[(&str, Takes)] = &[
    ("validator", Takes::Object),
    ("validationLevel", Takes::OneOf(&["strict", "moderate", "off", "constraint"])),
    ("validationAction", Takes::OneOf(&["error", "warn", "errorAndLog"])),
    ("capped", Takes::Flag),
    ("size", Takes::Number),
    ("max", Takes::Number),
    ("timeseries", Takes::Object),
    ("expireAfterSeconds", Takes::Number),
    ("clusteredIndex", Takes::Object),
    ("changeStreamPreAndPostImages", Takes::Object),
    ("collation", Takes::Collation),
    ("viewOn", Takes::Text),
    ("pipeline", Takes::List),
];

/// The parts of an option that only a user sets.
const PARTS: &[(&str, &[&str])] = &[
    (
        "timeseries",
        &["timeField", "metaField", "granularity", "bucketMaxSpanSeconds", "bucketRoundingSeconds"],
    ),
    ("clusteredIndex", &["key", "unique", "name"]),
    ("changeStreamPreAndPostImages", &["enabled"]),
];
/// The options that `pull` writes in addition to `OPTIONS`.
const STORAGE: &[&str] = &["storageEngine", "indexOptionDefaults"];

/// The options that one file declares for a collection or a view.
#[derive(Clone)]
pub struct SchemaFile {
    pub name: String,
    pub path: String,
    /// The options in the form that the `create` command takes.
    pub options: Document,
}

impl SchemaFile {
    pub fn read(name: &str, path: &Path) -> Result<Self> {
        let (written, path) = (json::read(path)?, path.display().to_string());
        let refuse = |problem: &str, hint: &str| Error::input(format!("{path}: {problem}")).with_hint(hint);
        let example = r#"write { "validator": { "$jsonSchema": … } }, or { "viewOn": "…", "pipeline": […] } for a view"#;
        let written = written.as_object().ok_or_else(|| refuse("the file must hold an object", example))?;
        let mut options = read_options(written, OPTIONS).map_err(|error| error.within(&path))?;
        let is_view = options.contains_key("viewOn");
        let misplaced = options.keys().find(|option| match option.as_str() {
            "pipeline" => !is_view,
            "viewOn" | "collation" => false,
            other => {
                is_view || ["$jsonSchema", "bsonType", "properties", "required", "create"].contains(&other)
            }
        });
        if let Some(option) = misplaced {
            return Err(refuse(&format!("`{option}` does not belong here"), example));
        }
        if (options.get_bool("capped") == Ok(true)) != options.contains_key("size") {
            return Err(refuse(
                "`capped` and `size` go together",
                r#"write "capped": true, "size": <bytes>"#,
            ));
        }
        if let Ok(collation) = options.get_document_mut("collation") {
            *collation = Collations::as_created(collation);
        }
        Ok(Self { name: name.into(), path, options })
    }
}

/// The options without those that the server fills in by itself, so that two spellings compare equal.
pub fn without_defaults(options: &Document) -> Document {
    let inner = |value: &Bson, drop: &dyn Fn(&str, &Bson) -> bool| -> Bson {
        let fields = value.as_document().cloned().unwrap_or_default().into_iter();
        sorted(&fields.filter(|(name, value)| !drop(name, value)).collect()).into()
    };
    let mut kept = Document::new();
    for (name, value) in options {
        let value = match (name.as_str(), value) {
            ("validator", Bson::Document(rules)) if rules.is_empty() => continue,
            ("pipeline", Bson::Array(stages)) if stages.is_empty() => continue,
            ("validationLevel", level) if level.as_str() == Some("strict") => continue,
            ("validationAction", action) if action.as_str() == Some("error") => continue,
            ("capped", Bson::Boolean(false))
            | ("clusteredIndex", Bson::Boolean(_))
            | ("flags" | "autoIndexId", _) => continue,
            ("max", limit)
                if number(limit).is_some_and(|limit| limit <= 0.0 || limit >= f64::from(i32::MAX)) =>
            {
                continue;
            }
            ("changeStreamPreAndPostImages", Bson::Document(images))
                if images.get_bool("enabled") != Ok(true) =>
            {
                continue;
            }
            ("timeseries", Bson::Document(series)) => plain_numbers(&inner(value, &|name, value| {
                let follows_granularity = name.starts_with("bucket") && series.contains_key("granularity");
                follows_granularity || (name == "granularity" && value.as_str() == Some("seconds"))
            })),
            ("clusteredIndex", _) => {
                plain_numbers(&inner(value, &|name, value| name == "v" || value.as_str() == Some("_id_")))
            }
            ("validator" | "pipeline", _) => value.clone(),
            _ => plain_numbers(value),
        };
        kept.insert(name, value);
    }
    kept
}

/// `live` without the fields that a server may have added, which are those that miri does not know and
/// `declared` does not name.
pub fn without_additions(live: &Document, declared: &Document) -> Document {
    fn as_named(live: &Bson, declared: Option<&Bson>, known: &[&str]) -> Bson {
        match (live, declared) {
            (Bson::Document(parts), _) => {
                let each = parts.iter().filter_map(|(name, part)| {
                    let named = declared.and_then(Bson::as_document).and_then(|declared| declared.get(name));
                    let part = if known.contains(&name.as_str()) {
                        part.clone()
                    } else {
                        as_named(part, Some(named?), &[])
                    };
                    Some((name.clone(), part))
                });
                each.collect::<Document>().into()
            }
            (Bson::Array(items), Some(Bson::Array(named))) if items.len() == named.len() => {
                items.iter().zip(named).map(|(item, named)| as_named(item, Some(named), &[])).collect()
            }
            _ => live.clone(),
        }
    }
    let each = live.iter().filter_map(|(name, value)| {
        let value = match PARTS.iter().find(|(option, _)| option == name) {
            Some((_, parts)) => as_named(value, declared.get(name), parts),
            None if OPTIONS.iter().any(|(option, _)| option == name) => value.clone(),
            None => as_named(value, Some(declared.get(name)?), &[]),
        };
        Some((name.clone(), value))
    });
    each.collect()
}

/// The text of the collection's schema file. `collations` must know the defaults of its locale.
pub fn render(collection: &Collection, collations: &Collations) -> String {
    let storage = collection.options.clone().into_iter().filter(|(name, _)| STORAGE.contains(&name.as_str()));
    let mut options = without_defaults(&without_additions(&collection.options, &storage.collect()));
    if let Ok(collation) = options.get_document("collation").cloned() {
        let base = Collations::as_created(&Collations::locale_of(&collation));
        options.insert("collation", collations.shorten(&collation, &base));
    }
    let mut fields: Vec<(String, Bson)> = sorted(&options).into_iter().collect();
    fields.sort_by_key(|(name, _)| OPTIONS.iter().position(|(known, _)| known == name));
    format!("{:#}\n", to_json(&fields.into_iter().collect::<Document>().into()))
}
