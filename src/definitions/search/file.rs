//! Reads and writes `_search/<collection>.json`.

use std::path::Path;

use mongodb::bson::{Bson, Document};
use serde_json::{Value, json};

use super::meaning::without_defaults;
use crate::{
    error::{Error, Result},
    model::{
        SearchIndex,
        values::{plain_numbers, to_json},
    },
    text::{did_you_mean, json},
};

const FORM: &str = r#"an entry is { "name": "default", "definition": { "mappings": { "dynamic": true } } }"#;
const MEMBERS: [&str; 3] = ["name", "type", "definition"];
const TYPES: [&str; 2] = [SearchIndex::SEARCH, SearchIndex::VECTOR_SEARCH];

/// The search indexes that one file declares for a collection.
#[derive(Clone)]
pub struct SearchFile {
    pub collection: String,
    pub path: String,
    pub indexes: Vec<SearchIndex>,
}

impl SearchFile {
    pub fn read(collection: &str, path: &Path) -> Result<Self> {
        Self::from_json(collection, &path.display().to_string(), &json::read(path)?)
    }

    pub fn from_json(collection: &str, path: &str, written: &Value) -> Result<Self> {
        let entries = written
            .as_array()
            .ok_or_else(|| Error::input(format!("{path} must hold an array")).with_hint(FORM))?;
        let (mut indexes, mut names) = (vec![], std::collections::HashSet::new());
        for (position, entry) in entries.iter().enumerate() {
            let place = format!("{path}: entry {}", position + 1);
            let index = read_entry(entry).map_err(|error| error.within(&place))?;
            if !names.insert(index.name.clone()) {
                return Err(Error::input(format!("{place}: an earlier entry is named `{}` too", index.name))
                    .with_hint("keep one of them, or give it another `name`"));
            }
            indexes.push(index);
        }
        Ok(Self { collection: collection.into(), path: path.into(), indexes })
    }
}

fn read_entry(entry: &Value) -> Result<SearchIndex> {
    let mistake = |problem: &str| Error::input(problem).with_hint(FORM);
    let members = entry.as_object().ok_or_else(|| mistake("this is no search index"))?;
    if let Some(unknown) = members.keys().find(|key| *key != "//" && !MEMBERS.contains(&key.as_str())) {
        return Err(
            Error::input(format!("unknown key `{unknown}`")).with_hint(did_you_mean(unknown, MEMBERS, FORM))
        );
    }

    // The server names an index `default` too, and `$search` looks for that name.
    let name =
        members.get("name").map_or(Some("default"), Value::as_str).filter(|name| !name.trim().is_empty());
    let name = name.ok_or_else(|| mistake("`name` must be a string that is not empty"))?;
    let kind = members.get("type").map_or(Some(SearchIndex::SEARCH), Value::as_str).unwrap_or_default();
    if !TYPES.contains(&kind) {
        let hint = did_you_mean(kind, TYPES, r#"the types are "search" and "vectorSearch""#);
        return Err(Error::input(format!("`type` cannot be {}", entry["type"])).with_hint(hint));
    }

    let definition = Bson::try_from(entry["definition"].clone())
        .map_err(|cause| mistake(&format!("`definition` is not valid Extended JSON: {cause}")))?;
    let Bson::Document(definition) = definition else {
        return Err(mistake("`definition` must be an object"));
    };
    require_fields(kind, &definition)?;
    Ok(SearchIndex { name: name.into(), kind: kind.into(), definition })
}

/// The server would refuse such a definition too, but only after the patches have run.
fn require_fields(kind: &str, definition: &Document) -> Result<()> {
    let (has_mappings, has_fields) =
        (definition.get_document("mappings").is_ok(), definition.get_array("fields").is_ok());
    match kind {
        SearchIndex::SEARCH if !has_mappings => Err(Error::input("the definition has no `mappings`")
            .with_hint(if has_fields { r#"for a vector index, add "type": "vectorSearch""# } else { FORM })),
        SearchIndex::VECTOR_SEARCH if !has_fields => Err(Error::input("the definition has no list of `fields`")
            .with_hint(r#"a field is { "type": "vector", "path": "embedding", "numDimensions": 1024, "similarity": "cosine" }"#)),
        _ => Ok(()),
    }
}

/// The text of the file that declares these indexes.
pub fn render(indexes: &[SearchIndex]) -> String {
    let entries = indexes.iter().map(|index| {
        let definition = to_json(&plain_numbers(&without_defaults(&index.definition).into()));
        json!({ "name": index.name, "type": index.kind, "definition": definition })
    });
    format!("{:#}\n", Value::from_iter(entries))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mistake_names_the_entry_and_the_cause() {
        let sound = json!({ "definition": { "mappings": { "dynamic": true } } });
        for (entry, says) in [
            (json!("title"), "this is no search index"),
            (json!({ "defintion": {} }), "did you mean `definition`?"),
            (json!({ "name": 1 }), "`name` must be a string"),
            (json!({ "type": "vectorsearch" }), "did you mean `vectorSearch`?"),
            (json!({ "name": "a" }), "`definition` must be an object"),
            (json!({ "name": "a", "definition": { "fields": [] } }), r#"add "type": "vectorSearch""#),
            (json!({ "type": "vectorSearch", "definition": { "mappings": {} } }), "no list of `fields`"),
            (sound.clone(), "an earlier entry is named `default` too"),
        ] {
            let error =
                SearchFile::from_json("c", "c.json", &json!([sound, entry])).err().unwrap().to_string();
            assert!(error.starts_with("c.json: entry 2: ") && error.contains(says), "{error}");
        }
    }
}
