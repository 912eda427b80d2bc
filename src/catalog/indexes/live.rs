//! Reads the server's indexes, for a diff, for `pull` and for their statistics.

use std::collections::HashMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use mongodb::{
    Database,
    bson::{Document, doc},
};

pub use super::diff::Rules;
use super::{
    IndexFile, Row,
    definition::{render, shorten},
    diff::{Live, diff, is_built_in},
};
use crate::{
    catalog::{self, Collations, Collection},
    connect::{CONCURRENT_READS, server_code},
    error::{Error, Result},
    state::Store,
    stored::{integer, number},
};

const NAMESPACE_NOT_FOUND: i32 = 26;
const IS_A_VIEW: i32 = 166;

async fn list(database: &Database, collection: &str) -> Result<Vec<Document>> {
    match catalog::list(database, doc! { "listIndexes": collection }).await {
        Err(cause) if matches!(server_code(&cause), Some(NAMESPACE_NOT_FOUND | IS_A_VIEW)) => Ok(vec![]),
        listed => listed
            .map_err(|cause| Error::from(cause).within(format!("cannot list the indexes of {collection}"))),
    }
}

/// The rows of each file, in order.
pub async fn compare(store: &Store, files: &[&IndexFile], rules: Rules) -> Result<Vec<Row>> {
    if files.is_empty() {
        return Ok(vec![]);
    }
    let lists: Vec<_> = files.iter().map(|file| list(&store.database, &file.collection)).collect();
    let lists = stream::iter(lists).buffered(CONCURRENT_READS).try_collect::<Vec<_>>();
    let declared = files.iter().flat_map(|file| file.specs.iter().chain([&file.planned.options]));
    let declared = declared.filter_map(|spec| spec.get_document("collation").ok().cloned()).collect();
    let (collections, lists, collations) =
        tokio::try_join!(catalog::collections(&store.database), lists, Collations::ask(store, declared))?;
    let mut rows = vec![];
    for (file, indexes) in files.iter().zip(lists) {
        let collection = collections.get(&file.collection).unwrap_or(&file.planned);
        if collection.is_view {
            return Err(Error::input(format!(
                "{}: {} is a view, which has no indexes",
                file.path, file.collection
            ))
            .with_hint("index the collection under it"));
        }
        rows.extend(diff(file, &Live { collection, indexes: &indexes, collations: &collations }, rules)?);
    }
    Ok(rows)
}

/// The collection's own indexes, in a form that makes the same ones again.
pub async fn recreatable(database: &Database, name: &str, collection: &Collection) -> Result<Vec<Document>> {
    let mut specs = list(database, name).await?;
    specs.iter_mut().for_each(|spec| drop(spec.remove("ns")));
    // A time series' own index stays in: servers before 6.3 do not make it by themselves.
    specs.retain(|spec| !is_built_in(spec, &Collection::default()));
    if collection.options.contains_key("collation") {
        for spec in specs.iter_mut().filter(|spec| !spec.contains_key("collation")) {
            spec.insert("collation", doc! { "locale": "simple" });
        }
    }
    Ok(specs)
}

/// The entries of the collection's index file, in a stable order.
pub async fn pull(store: &Store, name: &str, collection: &Collection) -> Result<Vec<String>> {
    let specs = recreatable(&store.database, name, collection).await?;
    let locales = specs
        .iter()
        .filter_map(|spec| spec.get_document("collation").ok())
        .map(Collations::locale_of)
        .collect();
    let collations = Collations::ask(store, locales).await?;
    let mut entries: Vec<String> = specs.iter().map(|spec| render(shorten(spec, &collations))).collect();
    entries.sort_by(|a, b| a.trim_start_matches('[').cmp(b.trim_start_matches('[')));
    Ok(entries)
}

#[derive(Default, Clone, Copy)]
pub struct Usage {
    pub bytes: Option<u64>,
    /// Since the primary started.
    pub uses: Option<u64>,
    /// `listIndexes` shows it already, and yet its build may still fail.
    pub is_building: bool,
}

/// By index name. Whatever the user may not read is left out.
pub async fn usage(database: &Database, collection: &str) -> HashMap<String, Usage> {
    let read = |stage: Document| async move {
        let cursor = database.collection::<Document>(collection).aggregate([stage]).await.ok()?;
        cursor.try_collect::<Vec<_>>().await.ok()
    };
    let (sizes, accesses) =
        tokio::join!(read(doc! { "$collStats": { "storageStats": {} } }), read(doc! { "$indexStats": {} }));
    let mut usage = HashMap::<String, Usage>::new();
    // A sharded collection answers once for each shard.
    for stats in sizes.iter().flatten().filter_map(|shard| shard.get_document("storageStats").ok()) {
        for name in stats.get_array("indexBuilds").into_iter().flatten().filter_map(|name| name.as_str()) {
            usage.entry(name.into()).or_default().is_building = true;
        }
        for (name, bytes) in stats.get_document("indexSizes").into_iter().flatten() {
            *usage.entry(name.clone()).or_default().bytes.get_or_insert(0) +=
                number(bytes).unwrap_or_default() as u64;
        }
    }
    for index in accesses.unwrap_or_default() {
        let uses = index.get_document("accesses").ok().and_then(|accesses| integer(accesses, "ops"));
        *usage.entry(index.get_str("name").unwrap_or_default().into()).or_default().uses.get_or_insert(0) +=
            uses.unwrap_or_default() as u64;
    }
    usage
}
