//! One document for each applied script.

use std::{collections::HashMap, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD};
use futures_util::TryStreamExt;
use mongodb::bson::{self, Bson, DateTime, Document, doc};

use super::Store;
use crate::{
    error::Result,
    model::{
        ScriptId,
        stored::{COMPARISON_RULES, FORMAT, Record},
    },
    script::{Analyzer, Bundle, Export, Script, compare::npm_record::Bodies},
    text::sha256,
};

/// The code in a record: a whole bundle, or the function bodies that the npm tool stored.
pub enum Stored {
    Source(Arc<Bundle>),
    Legacy(Bodies),
}

/// Without `script`, or with one that has no hash, the record only says that the name was applied.
pub fn to_document(record: &Record, script: Option<&Script>, analyzer: &Analyzer) -> Result<Document> {
    let mut document = doc! {
        "_id": &record.key,
        "group": &record.id.group,
        "name": &record.id.name,
        "content": {},
        "format": FORMAT as i32,
        "appliedAt": record.applied_at.unwrap_or_else(DateTime::now),
        "order": record.order,
        "run": &record.run,
        "attempt": record.attempt,
    };
    document.extend(record.past.as_ref().and_then(|past| Some(("past".into(), bson::to_bson(past).ok()?))));
    if let Some(script) = script.filter(|script| !script.hash.is_empty()) {
        let content = analyzer.with(&script.bundle, |code| {
            let bodies =
                Export::ALL.into_iter().filter_map(|export| Some((export, code.body(&script.id, export)?)));
            let part = |body: &str| Bson::from(doc! { "hash": sha256(body), "body": STANDARD.encode(body) });
            bodies.map(|(export, body)| (export.name().to_owned(), part(body))).collect::<Document>()
        })?;
        document.extend(doc! {
            "content": content,
            "description": &script.description,
            "comparisonRules": COMPARISON_RULES as i32,
        "sourceHash": &script.hash,
            "source": source_to_bson(&script.bundle),
        });
    }
    Ok(document)
}

pub fn source_to_bson(bundle: &Bundle) -> Bson {
    bson::to_bson(bundle).unwrap_or_default()
}

pub fn source_from_bson(source: &Bson) -> Option<Arc<Bundle>> {
    bson::from_bson(source.clone()).ok().map(Arc::new)
}

/// Reads all records, without their code. Other tools may use a collection of the same name, so documents
/// without a group and a name are ignored.
pub async fn list(store: &Store) -> Result<HashMap<ScriptId, Record>> {
    let ours = doc! { "group": { "$type": "string" }, "name": { "$type": "string" } };
    let found = store
        .records
        .find(ours)
        .hint(super::along_ids())
        .projection(doc! { "content": 0, "source": 0 })
        .batch_size(100_000)
        .await?;
    let mut all: Vec<Record> =
        found.try_filter_map(async |found| Ok(Record::from_document(&found))).try_collect().await?;
    all.sort_by_cached_key(|record| (record.format, record.sequence()));
    let mut records = HashMap::<ScriptId, Record>::new();
    for mut record in all {
        if let Some(older) = records.remove(&record.id) {
            record.twins = [older.twins, vec![older.key]].concat();
        }
        records.insert(record.id.clone(), record);
    }
    Ok(records)
}

/// Reads the code that `records` hold. A record without code is left out.
pub async fn stored(store: &Store, records: &[&Record]) -> Result<HashMap<ScriptId, Stored>> {
    if records.is_empty() {
        return Ok(HashMap::new());
    }
    let keys: Vec<&Bson> = records.iter().map(|record| &record.key).collect();
    let found = store.records.find(doc! { "_id": { "$in": keys } }).batch_size(100_000).await?;
    let each = found.try_filter_map(async |document| {
        let record = Record::from_document(&document);
        Ok(record.and_then(|record| match record.is_legacy() {
            true => Some((record.id, Stored::Legacy(legacy_bodies(&document)))),
            false => Some((record.id, Stored::Source(source_from_bson(document.get("source")?)?))),
        }))
    });
    Ok(each.try_collect().await?)
}

/// The npm tool's manual says only that `content` holds hashes and base64 bodies, so several layouts are
/// accepted.
fn legacy_bodies(record: &Document) -> Bodies {
    fn decode(part: &Bson) -> Option<String> {
        match part {
            Bson::Document(part) => decode(part.get("body")?),
            Bson::String(encoded) => {
                String::from_utf8(STANDARD.decode(encoded.split_whitespace().collect::<String>()).ok()?).ok()
            }
            Bson::Binary(binary) => String::from_utf8(binary.bytes.clone()).ok(),
            _ => None,
        }
    }
    let content = record.get("content");
    let named = |export: Export| decode(content?.as_document()?.get(export.name())?);
    let whole = || decode(content?);
    [named(Export::Test), named(Export::Up).or_else(whole), named(Export::Down)]
        .map(|body| body.map(|body| body.trim_start_matches('\u{FEFF}').replace("\r\n", "\n")))
}
