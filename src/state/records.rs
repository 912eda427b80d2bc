//! One document for each applied script.

use std::{collections::HashMap, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD};
use futures_util::TryStreamExt;
use mongodb::bson::{self, Bson, DateTime, Document, doc, oid::ObjectId};

use super::{FORMAT, Store, integer};
use crate::{
    error::Result,
    project::ScriptId,
    script::{Analyzer, Bundle, Export, Script, legacy::Bodies},
    text::sha256,
};

/// A record without its code, which is fetched only where hashes differ.
#[derive(Debug, Clone)]
pub struct Record {
    pub key: Bson,
    /// Older documents for the same script, which the npm tool may have left.
    pub twins: Vec<Bson>,
    pub id: ScriptId,
    /// `None` for a record of the npm tool.
    pub format: Option<i64>,
    pub hash: Option<String>,
    /// The order of application. The npm tool's records have 0, and their `_id`s break the tie.
    pub order: i64,
    pub run: Option<String>,
    pub applied_at: Option<DateTime>,
    /// The journal entry that this record concludes.
    pub attempt: Option<ObjectId>,
    pub description: Option<String>,
}

pub enum Stored {
    Source(Arc<Bundle>),
    Legacy(Bodies),
}

impl Record {
    pub fn new(id: &ScriptId, order: i64, run: &str) -> Self {
        Self {
            key: ObjectId::new().into(),
            twins: vec![],
            id: id.clone(),
            format: Some(FORMAT),
            hash: None,
            order,
            run: Some(run.into()),
            applied_at: Some(DateTime::now()),
            attempt: None,
            description: None,
        }
    }

    fn from_document(document: &Document) -> Option<Self> {
        let text = |field| document.get_str(field).ok().map(String::from);
        let key = document.get("_id")?.clone();
        Some(Self {
            id: ScriptId::new(document.get_str("group").ok()?, document.get_str("name").ok()?),
            // A format that is no number is none that this release knows.
            format: document.get("format").map(|_| integer(document, "format").unwrap_or(i64::MAX)),
            hash: text("sourceHash"),
            order: integer(document, "order").unwrap_or_default(),
            run: text("run"),
            applied_at: document
                .get_datetime("appliedAt")
                .ok()
                .copied()
                .or(key.as_object_id().map(|key| key.timestamp())),
            attempt: document.get_object_id("attempt").ok(),
            description: text("description"),
            twins: vec![],
            key,
        })
    }

    pub fn is_legacy(&self) -> bool {
        self.format.is_none()
    }

    pub fn is_from_the_future(&self) -> bool {
        self.format.is_some_and(|format| format > FORMAT)
    }

    /// Sorts records in the order in which they were applied.
    pub fn sequence(&self) -> impl Ord + use<> {
        (self.order, self.applied_at, self.key.as_object_id(), self.id.clone())
    }

    /// Without `script`, the record only says that the name was applied.
    pub fn to_document(&self, script: Option<&Script>, analyzer: &Analyzer) -> Result<Document> {
        let mut document = doc! {
            "_id": &self.key,
            "group": &self.id.group,
            "name": &self.id.name,
            "content": {},
            "format": FORMAT as i32,
            "appliedAt": self.applied_at.unwrap_or_else(DateTime::now),
            "order": self.order,
            "run": &self.run,
            "attempt": self.attempt,
        };
        if let Some(script) = script {
            let content = analyzer.with(&script.bundle, |code| {
                let bodies = Export::ALL
                    .into_iter()
                    .filter_map(|export| Some((export, code.body(&script.id, export)?)));
                let part =
                    |body: &str| Bson::from(doc! { "hash": sha256(body), "body": STANDARD.encode(body) });
                bodies.map(|(export, body)| (export.name().to_owned(), part(body))).collect::<Document>()
            })?;
            document.extend(doc! {
                "content": content,
                "description": &script.description,
                "sourceHash": &script.hash,
                "source": source_to_bson(&script.bundle),
            });
        }
        Ok(document)
    }
}

pub fn source_to_bson(bundle: &Bundle) -> Bson {
    bson::to_bson(bundle).unwrap_or_default()
}

pub fn source_from_bson(source: &Bson) -> Option<Arc<Bundle>> {
    bson::from_bson(source.clone()).ok().map(Arc::new)
}

/// Other tools use a collection of the same name; their documents lack a group or a name.
pub async fn list(store: &Store) -> Result<HashMap<ScriptId, Record>> {
    let ours = doc! { "group": { "$type": "string" }, "name": { "$type": "string" } };
    let found =
        store.records.find(ours).projection(doc! { "content": 0, "source": 0 }).batch_size(100_000).await?;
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

/// The code of these records, where they hold any.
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

/// The npm tool's manual says only that `content` holds hashes and base64 bodies, so this reads generously.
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
