//! `indexes status` and `schema status`.

use std::collections::HashMap;

use futures_util::{StreamExt, stream};
use serde::Serialize;

use crate::{
    catalog::{indexes::live, schemas, search},
    connect::CONCURRENT_READS,
    definitions::{comparison::DefinitionFiles, schema::SchemaFile, search::SearchDiff},
    engine::{Command, Invocation, Session},
    error::Result,
    model::{
        Status,
        values::{inline, to_json},
    },
};

/// One row of `miri indexes status`.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub struct IndexStatus {
    /// The index's collection.
    pub collection: String,
    /// The index's name.
    pub name: String,
    /// `search` or `vectorSearch`, unless it is an ordinary index.
    pub search_type: Option<String>,
    /// The index's status, which is Removed if no file declares it.
    pub status: Status,
    /// The index as an entry of an index file.
    pub definition: String,
    /// How the index differs from its file, or why it is left alone.
    pub note: Option<String>,
    /// The index's size, if that was asked for and the server reports it.
    pub size_bytes: Option<u64>,
    /// The number of uses since the primary started, if that was asked for and the server reports it.
    pub uses: Option<u64>,
    /// Whether `sync` would act on the index.
    pub pending: bool,
    /// In a check with `before_deploy`: the sync after the deploy sees to it, so the check accepts it.
    pub waits: bool,
}

/// One row of `miri schema status`.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub struct SchemaStatus {
    /// The name of the collection or view.
    pub name: String,
    /// `collection` or `view`.
    #[serde(rename = "type")]
    pub kind: &'static str,
    /// The status, which is New if the server lacks the collection or view, and Changed if an option differs.
    pub status: Status,
    /// The options that differ.
    pub differences: Vec<String>,
    /// How many documents the new validator would reject.
    pub rejected: Option<u64>,
    /// Why the change cannot be made.
    pub error: Option<String>,
    /// miri has loosened its validator for a migration, and has not tightened it yet.
    pub loosened: bool,
    /// In a check with `before_deploy`: the sync after the deploy sees to it, so the check accepts it.
    pub waits: bool,
}

pub struct IndexStatusCommand {
    pub collection: Option<String>,
}

impl Command for IndexStatusCommand {
    type Report = Vec<IndexStatus>;

    async fn run(&self, invocation: &Invocation) -> Result<Vec<IndexStatus>> {
        let sources = invocation.sources()?;
        let files = sources.index_files(self.collection.as_deref())?;
        let session = Session::open(invocation, &sources).await?;
        let rows = index_status(&session, &files, true).await;
        session.close(rows).await
    }
}

pub struct SchemaStatusCommand {
    pub name: Option<String>,
}

impl Command for SchemaStatusCommand {
    type Report = Vec<SchemaStatus>;

    async fn run(&self, invocation: &Invocation) -> Result<Vec<SchemaStatus>> {
        let sources = invocation.sources()?;
        let files = sources.schema_files(self.name.as_deref())?;
        let session = Session::open(invocation, &sources).await?;
        let rows = schema_status(&session, &files).await;
        session.close(rows).await
    }
}

pub async fn index_status(
    session: &Session,
    files: &DefinitionFiles<'_>,
    with_usage: bool,
) -> Result<Vec<IndexStatus>> {
    let (catalog, context) = (session.catalog(), &session.context);
    let of_search =
        context.stop.or(search::compare(&session.store, &context.settings, &files.search)).await?;
    let files = &files.indexes;
    let rows = session.context.stop.or(catalog.index_rows(files, catalog.index_rules())).await?;
    let reads = files.iter().filter(|_| with_usage).map(|file| async {
        (file.collection.clone(), live::usage(&session.store.database, &file.collection).await)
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
            search_type: None,
            pending: row.has_change(),
            waits: false,
            note: Some(row.reason).filter(|reason| *reason != row.definition),
            collection: row.collection,
            name: row.name,
            status: row.status,
            definition: row.definition,
            size_bytes: used.bytes,
            uses: used.uses,
        }
    });
    Ok(each.chain(of_search.into_iter().filter_map(search_status)).collect())
}

fn search_status(row: SearchDiff) -> Option<IndexStatus> {
    let index = row.declared.or(row.live.map(|live| live.index))?;
    Some(IndexStatus {
        collection: row.collection,
        name: row.name,
        status: row.status,
        definition: inline(&to_json(&index.definition.into())),
        note: Some(row.reason).filter(|reason| !reason.is_empty() && *reason != index.kind),
        search_type: Some(index.kind),
        size_bytes: None,
        uses: None,
        pending: row.action.is_some(),
        waits: false,
    })
}

pub async fn schema_status(session: &Session, files: &[&SchemaFile]) -> Result<Vec<SchemaStatus>> {
    let mut all = vec![];
    for row in schemas::compare(&session.store, files).await? {
        all.push(SchemaStatus {
            rejected: session.context.stop.or(schemas::rejected(&session.store.database, &row)).await?,
            error: row.impossibility().map(|error| error.message().into()),
            kind: if row.is_view { "view" } else { "collection" },
            status: row.status(),
            loosened: row.lapse().is_some(),
            waits: false,
            name: row.name,
            differences: row.differences,
        });
    }
    Ok(all)
}
