//! Tells whether two definitions of a search index mean the same, although the server fills in defaults.

use std::sync::LazyLock;

use mongodb::bson::{Bson, Document, doc};

use crate::model::{SearchIndex, values::comparable};

/// The options that miri knows, each with its default. `null` marks one that is off unless it is stated.
static DEFAULTS: LazyLock<Document> = LazyLock::new(|| {
    doc! {
        "analyzer": "lucene.standard", "searchAnalyzer": "lucene.standard", "analyzers": [], "synonyms": [],
        "storedSource": false, "numPartitions": 1, "typeSets": [], "dynamic": false, "fields": {}, "multi": {},
        "indexOptions": "offsets", "store": true, "norms": "include", "normalizer": "none", "ignoreAbove": null,
        "similarity": { "type": "bm25" }, "representation": "double", "indexIntegers": true, "indexDoubles": true,
        "indexShapes": false, "minGrams": 2, "maxGrams": 15, "tokenization": "edgeGram", "foldDiacritics": true,
        "charFilters": [], "tokenFilters": [], "quantization": "none", "indexingMethod": "hnsw",
        "hnswOptions": { "maxEdges": 16, "numEdgeCandidates": 100 }, "maxEdges": 16, "numEdgeCandidates": 100,
        "include": null, "exclude": null, "nestedRoot": null,
    }
});
/// The keys of these objects are names that the user chose, so none of them is an option.
const NAME_MAPS: [&str; 3] = ["fields", "multi", "mappings of a filter"];
/// The order of these lists is the order in which their items work on a text.
const SEQUENCES: [&str; 2] = ["charFilters", "tokenFilters"];

/// Whether the server's index, `live`, is the one that `declared` describes.
pub fn is_same(declared: Option<&SearchIndex>, live: Option<&SearchIndex>) -> bool {
    match (declared, live) {
        (Some(declared), Some(live)) => {
            declared.kind == live.kind && differences(&declared.definition, &live.definition).is_empty()
        }
        (declared, live) => declared.is_none() && live.is_none(),
    }
}

/// The paths at which two definitions differ.
pub fn differences(declared: &Document, live: &Document) -> Vec<String> {
    in_options(&without_defaults(declared), &without_defaults(live))
}

/// The definition without the options that have their default.
pub fn without_defaults(options: &Document) -> Document {
    let is_default = |name: &str, value: &Bson| match name {
        "searchAnalyzer" => Some(value) == options.get("analyzer").or(DEFAULTS.get(name)),
        _ => DEFAULTS.get(name).is_some_and(|default| comparable(default) == comparable(value)),
    };
    let shortened = options.iter().map(|(name, value)| (name.clone(), shorten(role(name, options), value)));
    let is_emptied = |name: &str, value: &Bson| {
        name == "hnswOptions" && value.as_document().is_some_and(Document::is_empty)
    };
    shortened.filter(|(name, value)| !is_default(name, value) && !is_emptied(name, value)).collect()
}

/// `mappings` holds options at the top of a definition, and characters in a filter.
fn role<'a>(name: &'a str, options: &Document) -> &'a str {
    if name == "mappings" && options.get_str("type") == Ok("mapping") { "mappings of a filter" } else { name }
}

fn shorten(role: &str, value: &Bson) -> Bson {
    match value {
        Bson::Document(named) if NAME_MAPS.contains(&role) => {
            let each = named.iter().map(|(name, mapping)| match mapping.as_array().map(Vec::as_slice) {
                // A field may list its one type, or state it alone.
                Some([only]) => (name.clone(), shorten("", only)),
                _ => (name.clone(), shorten("", mapping)),
            });
            each.collect::<Document>().into()
        }
        Bson::Document(options) => without_defaults(options).into(),
        Bson::Array(items) => items.iter().map(|item| shorten("", item)).collect(),
        other => other.clone(),
    }
}

/// An option that only the server states, and that miri does not know, counts as a default of a newer server.
fn in_options(declared: &Document, live: &Document) -> Vec<String> {
    let removed = live.keys().filter(|name| !declared.contains_key(name) && DEFAULTS.contains_key(name));
    let stated =
        declared.iter().flat_map(|(name, value)| below(name, role(name, declared), value, live.get(name)));
    stated.chain(removed.cloned()).collect()
}

fn below(name: &str, role: &str, declared: &Bson, live: Option<&Bson>) -> Vec<String> {
    let agree = |declared: &Bson, live: &Bson| below("", "", declared, Some(live)).is_empty();
    let inner = match (declared, live) {
        (Bson::Document(declared), Some(Bson::Document(live))) if NAME_MAPS.contains(&role) => {
            let removed = live.keys().filter(|name| !declared.contains_key(name)).cloned();
            declared
                .iter()
                .flat_map(|(name, mapping)| below(name, "", mapping, live.get(name)))
                .chain(removed)
                .collect()
        }
        (Bson::Document(declared), Some(Bson::Document(live))) => in_options(declared, live),
        (Bson::Array(declared), Some(Bson::Array(live))) if declared.len() == live.len() => {
            let is_same = match SEQUENCES.contains(&role) {
                true => declared.iter().zip(live).all(|(declared, live)| agree(declared, live)),
                false => declared.iter().all(|declared| live.iter().any(|live| agree(declared, live))),
            };
            return Vec::from_iter((!is_same).then(|| name.into()));
        }
        _ => {
            return Vec::from_iter((Some(comparable(declared)) != live.map(comparable)).then(|| name.into()));
        }
    };
    inner.into_iter().map(|path: String| format!("{name}.{path}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_fields(fields: Document) -> Document {
        doc! { "mappings": { "fields": fields } }
    }

    #[test]
    fn what_the_server_adds_or_reorders_is_no_change() {
        let declared = with_fields(
            doc! { "a": [{ "type": "string", "analyzer": "lucene.english" }], "n": { "type": "number", "indexDoubles": true } },
        );
        let live = doc! { "numPartitions": 1_i64, "ofNextYear": 7, "mappings": { "dynamic": false, "fields": {
            "n": { "type": "number", "representation": "double" },
            "a": { "type": "string", "analyzer": "lucene.english", "searchAnalyzer": "lucene.english", "store": true, "norms": "include" },
        } } };
        assert_eq!(differences(&declared, &live), [""; 0]);

        let (vector, filter) = (
            doc! { "type": "vector", "path": "v", "numDimensions": 3 },
            doc! { "type": "filter", "path": "k" },
        );
        let mut filled = vector.clone();
        filled.extend(doc! { "numDimensions": 3.0, "quantization": "none", "hnswOptions": { "numEdgeCandidates": 100, "maxEdges": 16 } });
        assert_eq!(
            differences(&doc! { "fields": [vector, &filter] }, &doc! { "fields": [filter, filled] }),
            [""; 0]
        );
    }

    #[test]
    fn a_removal_is_a_change_and_so_is_a_field_with_the_name_of_an_option() {
        let text = doc! { "type": "string" };
        let filters = |first: &str, second: &str| doc! { "analyzers": [{ "tokenFilters": [{ "type": first }, { "type": second }] }] };
        let characters = |mappings: Document| doc! { "analyzers": [{ "charFilters": [{ "type": "mapping", "mappings": mappings }] }] };
        for (declared, live, path) in [
            (
                with_fields(doc! { "a": &text }),
                with_fields(doc! { "a": &text, "b": &text }),
                "mappings.fields.b",
            ),
            (with_fields(doc! {}), with_fields(doc! { "store": &text }), "mappings.fields"),
            (
                with_fields(doc! { "a": &text }),
                with_fields(doc! { "a": { "type": "string", "ignoreAbove": 9 } }),
                "mappings.fields.a.ignoreAbove",
            ),
            (
                with_fields(doc! { "a": &text }),
                with_fields(doc! { "a": [&text, { "type": "token" }] }),
                "mappings.fields.a",
            ),
            (doc! { "mappings": {} }, doc! { "mappings": { "dynamic": true } }, "mappings.dynamic"),
            (doc! {}, doc! { "analyzer": "lucene.german" }, "analyzer"),
            (filters("trim", "lowercase"), filters("lowercase", "trim"), "analyzers"),
            (characters(doc! { "-": "" }), characters(doc! { "-": "", "+": "" }), "analyzers"),
        ] {
            assert_eq!(differences(&declared, &live), [path]);
            assert!(!differences(&live, &declared).is_empty(), "{path}");
        }
    }
}
