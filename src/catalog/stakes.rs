//! Measures what a change would cost: the documents that the server would delete, and the index that would go.

use futures_util::TryStreamExt;
use indicatif::HumanBytes;
use mongodb::{
    Database,
    bson::{Bson, DateTime, Document, doc, oid::ObjectId},
};

use super::indexes::live;
use crate::{
    definitions::{indexes, schema},
    error::Result,
    event::Stake,
    model::values::{integer, number},
    text::count,
};

fn ago(seconds: i64) -> DateTime {
    DateTime::from_millis(DateTime::now().timestamp_millis().saturating_sub(seconds.saturating_mul(1000)))
}

async fn expiring(database: &Database, collection: &str, filter: Document) -> Result<Option<String>> {
    let expired = database.collection::<Document>(collection).count_documents(filter).await?;
    Ok((expired > 0).then(|| format!("{} will expire at once", count(expired, "document"))))
}

/// What an index with this definition would delete at once.
pub async fn expiring_by(database: &Database, collection: &str, spec: &Document) -> Result<Option<String>> {
    let field = spec
        .get_document("key")
        .ok()
        .and_then(|keys| keys.keys().next())
        .filter(|field| !field.contains('$'));
    let Some((field, seconds)) = field.zip(integer(spec, "expireAfterSeconds")) else { return Ok(None) };
    let partial = spec.get_document("partialFilterExpression").cloned().unwrap_or_default();
    expiring(database, collection, doc! { "$and": [{ field: { "$lte": ago(seconds) } }, partial] }).await
}

pub async fn measure_index(database: &Database, row: &mut indexes::IndexDiff) -> Result<()> {
    let lifetime = |spec: &Document| integer(spec, "expireAfterSeconds");
    let wanted = match &row.fix {
        indexes::IndexFix::Modify { wanted, .. } => {
            let old = row.existing.as_ref().and_then(|old| lifetime(&old.spec));
            Some(wanted).filter(|_| old.is_none() || lifetime(&wanted.spec) < old)
        }
        _ => row.to_build(),
    };
    let mut parts = vec![];
    if let Some(wanted) = wanted {
        parts.extend(expiring_by(database, &row.collection, &wanted.spec).await?);
    }
    let deletes_documents = !parts.is_empty();
    if let (indexes::IndexFix::Drop | indexes::IndexFix::Replace(_), Some(old)) = (&row.fix, &row.existing) {
        let usage = live::usage(database, &row.collection).await.remove(&old.name).unwrap_or_default();
        parts.extend(old.shape.has("unique").then(|| "it enforces uniqueness".into()));
        parts.push(usage.bytes.map_or("size unknown".into(), |bytes| HumanBytes(bytes).to_string()));
        parts.push(usage.uses.map_or("uses unknown".into(), |uses| {
            format!("{} since the server started", count(uses, "use"))
        }));
    }
    row.stake = Stake { deletes_documents, text: (!parts.is_empty()).then(|| parts.join(", ")) };
    Ok(())
}

pub async fn measure_schema(database: &Database, row: &mut schema::SchemaDiff) -> Result<()> {
    let schema::SchemaFix::Modify(change) = &row.fix else { return Ok(()) };
    let mut text = None;
    if let Some(seconds) = integer(change, "expireAfterSeconds") {
        let cutoff = ago(seconds);
        let filter = match row
            .declared
            .get_document("timeseries")
            .and_then(|series| series.get_str("timeField"))
        {
            Ok(field) => doc! { field: { "$lte": cutoff } },
            // A clustered collection expires by its `_id`.
            Err(_) => {
                let id =
                    ObjectId::from_parts((cutoff.timestamp_millis() / 1000).max(0) as u32, [0; 5], [0; 3]);
                doc! { "$or": [{ "_id": { "$lte": cutoff } }, { "_id": { "$lte": id } }] }
            }
        };
        text = expiring(database, &row.name, filter).await?;
    }
    if change.contains_key("cappedSize") || change.contains_key("cappedMax") {
        let beyond = beyond_cap(database, &row.name, &row.declared).await?;
        text = (beyond > 0).then(|| format!("the cap deletes {}", count(beyond, "document")));
    }
    row.stake = Stake { deletes_documents: text.is_some(), text };
    Ok(())
}

/// Counts the oldest documents, which would no longer fit into the capped collection.
async fn beyond_cap(database: &Database, name: &str, declared: &Document) -> Result<u64> {
    let limit =
        |option| declared.get(option).and_then(number).filter(|limit| *limit > 0.0).unwrap_or(f64::INFINITY);
    let collection = database.collection::<Document>(name);
    let sizes = collection.find(doc! {}).sort(doc! { "$natural": -1 });
    let mut sizes = sizes.projection(doc! { "_id": 0, "bytes": { "$bsonSize": "$$ROOT" } }).await?;
    let (mut documents, mut bytes, mut beyond) = (0.0, 0.0, 0);
    while let Some(size) = sizes.try_next().await? {
        (documents, bytes) =
            (documents + 1.0, bytes + number(size.get("bytes").unwrap_or(&Bson::Null)).unwrap_or_default());
        beyond += u64::from(documents > limit("max") || bytes > limit("size"));
    }
    Ok(beyond)
}
