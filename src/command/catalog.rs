//! `indexes status` and `schema status`.

use std::collections::HashMap;

use futures_util::{StreamExt, stream};
use serde::Serialize;

use crate::{
    catalog::{
        indexes::{self, IndexFile},
        schema::{self, SchemaFile},
    },
    connect::CONCURRENT_READS,
    error::Result,
    run::Session,
    status::Status,
};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct IndexStatus {
    pub collection: String,
    pub name: String,
    pub status: Status,
    pub definition: String,
    pub note: Option<String>,
    pub size_bytes: Option<u64>,
    pub uses: Option<u64>,
    /// Whether `sync` would act on it.
    pub pending: bool,
}

#[derive(Serialize)]
pub struct SchemaStatus {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: &'static str,
    pub status: Status,
    pub differences: Vec<String>,
    /// Documents that the new validator would reject.
    pub rejected: Option<u64>,
    /// Why the change cannot be made.
    pub error: Option<String>,
}

pub async fn index_status(
    session: &Session,
    files: &[&IndexFile],
    with_usage: bool,
) -> Result<Vec<IndexStatus>> {
    let rows = session.context.stop.or(session.index_rows(files, session.index_rules())).await?;
    let reads = files.iter().filter(|_| with_usage).map(|file| async {
        (file.collection.clone(), indexes::live::usage(&session.store.database, &file.collection).await)
    });
    let usage = stream::iter(Vec::from_iter(reads)).buffered(CONCURRENT_READS / 2).collect::<HashMap<_, _>>();
    let usage = session.context.stop.or(async { Ok(usage.await) }).await?;
    let each = rows.into_iter().map(|row| {
        let used = row
            .existing
            .as_ref()
            .and_then(|old| usage.get(&row.collection)?.get(&old.name).copied())
            .unwrap_or_default();
        IndexStatus {
            pending: row.outline().is_some(),
            note: Some(row.reason).filter(|reason| *reason != row.definition),
            collection: row.collection,
            name: row.name,
            status: row.status,
            definition: row.definition,
            size_bytes: used.bytes,
            uses: used.uses,
        }
    });
    Ok(each.collect())
}

pub async fn schema_status(session: &Session, files: &[&SchemaFile]) -> Result<Vec<SchemaStatus>> {
    let mut all = vec![];
    for row in schema::compare(&session.store, files).await? {
        all.push(SchemaStatus {
            rejected: session.context.stop.or(schema::apply::rejected(&session.store.database, &row)).await?,
            error: row.impossibility().map(|error| error.message().into()),
            kind: if row.is_view { "view" } else { "collection" },
            status: row.status(),
            name: row.name,
            differences: row.differences,
        });
    }
    Ok(all)
}
