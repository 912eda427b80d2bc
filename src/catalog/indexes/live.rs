//! Reads the server's indexes, for a diff, for `pull` and for their statistics.

use std::collections::HashMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use mongodb::{
    Database,
    bson::{Document, doc},
};

use crate::{
    catalog::{self, collations},
    connect::{CONCURRENT_READS, is_refusal, raw_commands, server_code},
    definitions::{
        Collations,
        indexes::{
            IndexDiff, IndexFile, IndexRules,
            diff::{Live, diff, is_built_in},
            file::{render, shorten, with_plain_directions},
            shard_key::{self, ShardKey},
        },
    },
    error::{Error, Result},
    model::{
        Collection,
        values::{integer, number},
    },
    state::Store,
};

const NAMESPACE_NOT_FOUND: i32 = 26;
const IS_A_VIEW: i32 = 166;

/// The indexes that the server lists for one collection.
#[derive(Default)]
pub(super) struct Listing {
    pub specs: Vec<Document>,
    /// The names of the indexes whose build is under way, if the server reports that.
    pub building: Vec<String>,
}

/// Lists a collection's indexes. A standalone server marks no index as unfinished, so there the builds are
/// read from `$collStats`.
pub(super) async fn list(database: &Database, collection: &str, may_be_standalone: bool) -> Result<Listing> {
    let mut listed =
        raw_commands::list(database, doc! { "listIndexes": collection, "includeBuildUUIDs": true }).await;
    let is_absent = |cause: &_| matches!(server_code(cause), Some(NAMESPACE_NOT_FOUND | IS_A_VIEW));
    if listed.as_ref().is_err_and(|cause| is_refusal(cause) && !is_absent(cause)) {
        listed = raw_commands::list(database, doc! { "listIndexes": collection }).await;
    }
    let mut listing = Listing::default();
    for entry in listed.or_else(|cause| match is_absent(&cause) {
        true => Ok(vec![]),
        false => Err(Error::from(cause).within(format!("cannot list the indexes of {collection}"))),
    })? {
        let unfinished = entry.get_document("spec").ok().cloned();
        listing.building.extend(unfinished.iter().flat_map(|spec| spec.get_str("name").map(String::from)));
        listing.specs.push(unfinished.unwrap_or(entry));
    }
    if may_be_standalone && listing.specs.len() > 1 {
        for stats in storage_stats(database, collection).await {
            let names = stats.get_array("indexBuilds").into_iter().flatten();
            listing.building.extend(names.filter_map(|name| name.as_str().map(String::from)));
        }
    }
    Ok(listing)
}

/// Compares each index file with the server, and returns the diffs in the order of the files.
pub async fn compare(store: &Store, files: &[&IndexFile], rules: IndexRules) -> Result<Vec<IndexDiff>> {
    if files.is_empty() {
        return Ok(vec![]);
    }
    let lists: Vec<_> =
        files.iter().map(|file| list(&store.database, &file.collection, rules.is_standalone)).collect();
    let lists = stream::iter(lists).buffered(CONCURRENT_READS).try_collect::<Vec<_>>();
    let declared = files.iter().flat_map(|file| file.specs.iter().chain([&file.planned.options]));
    let declared = declared.filter_map(|spec| spec.get_document("collation").ok().cloned()).collect();
    let (collections, lists, collations) =
        tokio::try_join!(catalog::collections(&store.database), lists, collations::ask(store, declared))?;
    let mut rows = vec![];
    for (file, Listing { specs, building }) in files.iter().zip(lists) {
        let collection = collections.get(&file.collection).unwrap_or(&file.planned);
        if collection.is_view() {
            return Err(Error::input(format!(
                "{}: {} is a view, which has no indexes",
                file.path, file.collection
            ))
            .with_hint("index the collection under it"));
        }
        let live = Live { collection, indexes: &specs, building: &building, collations: &collations };
        let mut own = diff(file, &live, rules)?;
        if rules.is_sharded && own.iter().any(shard_key::takes_away) {
            shard_key::spare(&mut own, &shard_key_of(&store.database, &file.collection).await?);
        }
        rows.extend(own);
    }
    Ok(rows)
}

/// The collection's own indexes, in a form that makes the same ones again.
pub async fn recreatable(database: &Database, name: &str, collection: &Collection) -> Result<Vec<Document>> {
    let mut specs = list(database, name, false).await?.specs;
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
    let specs = with_plain_directions(recreatable(&store.database, name, collection).await?);
    let locales = specs
        .iter()
        .filter_map(|spec| spec.get_document("collation").ok())
        .map(Collations::locale_of)
        .collect();
    let collations = collations::ask(store, locales).await?;
    let mut entries: Vec<String> = specs.iter().map(|spec| render(shorten(spec, &collations))).collect();
    entries.sort_by(|a, b| a.trim_start_matches('[').cmp(b.trim_start_matches('[')));
    Ok(entries)
}

/// The size of an index and how often it was used, if the server reports them.
#[derive(Default, Clone, Copy)]
pub struct Usage {
    pub bytes: Option<u64>,
    /// The number of uses since the primary started.
    pub uses: Option<u64>,
}

/// Runs a statistics stage on the collection. The result is empty if that fails, as when the user lacks the
/// privilege.
async fn statistics(database: &Database, collection: &str, stage: Document) -> Vec<Document> {
    let read =
        async { database.collection::<Document>(collection).aggregate([stage]).await?.try_collect().await };
    read.await.unwrap_or_default()
}

/// A sharded collection answers once for each shard.
async fn storage_stats(database: &Database, collection: &str) -> Vec<Document> {
    let shards = statistics(database, collection, doc! { "$collStats": { "storageStats": {} } }).await;
    shards.iter().filter_map(|shard| shard.get_document("storageStats").ok().cloned()).collect()
}

/// The usage of each index of the collection, by index name.
pub async fn usage(database: &Database, collection: &str) -> HashMap<String, Usage> {
    let (sizes, accesses) = tokio::join!(
        storage_stats(database, collection),
        statistics(database, collection, doc! { "$indexStats": {} })
    );
    let mut usage = HashMap::<String, Usage>::new();
    for stats in sizes {
        for (name, bytes) in stats.get_document("indexSizes").into_iter().flatten() {
            *usage.entry(name.clone()).or_default().bytes.get_or_insert(0) +=
                number(bytes).unwrap_or_default() as u64;
        }
    }
    for index in accesses {
        let uses = index.get_document("accesses").ok().and_then(|accesses| integer(accesses, "ops"));
        *usage.entry(index.get_str("name").unwrap_or_default().into()).or_default().uses.get_or_insert(0) +=
            uses.unwrap_or_default() as u64;
    }
    usage
}

pub async fn shard_key_of(database: &Database, collection: &str) -> Result<ShardKey> {
    let sharded = database.client().database("config").collection::<Document>("collections");
    let own = doc! { "_id": format!("{}.{collection}", database.name()), "dropped": { "$ne": true }, "unsplittable": { "$ne": true } };
    match sharded.find_one(own).await {
        Err(cause) if is_refusal(&cause) => {
            let stats = database.run_command(doc! { "collStats": collection }).await.unwrap_or_default();
            Ok(if stats.get_bool("sharded") == Ok(false) { ShardKey::None } else { ShardKey::Unknown })
        }
        found => Ok(found?
            .and_then(|found| found.get_document("key").ok().cloned())
            .map_or(ShardKey::None, ShardKey::Is)),
    }
}
