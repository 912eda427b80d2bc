//! The queries of a patch that read a whole collection, from the scratch server's profiler.

use std::collections::BTreeSet;

use futures_util::TryStreamExt;
use mongodb::{
    Database,
    bson::{Bson, Document, doc},
};

use crate::{error::Result, state::Store};

pub async fn start(database: &Database) -> Result<()> {
    database.run_command(doc! { "profile": 0 }).await?;
    database.collection::<Document>("system.profile").drop().await?;
    // Only scans are kept, or a patch with many queries would push them out of the capped collection.
    database
        .run_command(doc! { "profile": 1, "filter": { "planSummary": { "$regex": "COLLSCAN" } } })
        .await?;
    Ok(())
}

/// Each distinct scan, by its collection, command and field names. Values are left out.
pub async fn stop(store: &Store) -> Result<Vec<String>> {
    store.database.run_command(doc! { "profile": 0 }).await?;
    let own = doc! { "command.comment": { "$ne": "miri.backfill" }, "op": { "$ne": "getmore" } };
    let entries: Vec<Document> =
        store.database.collection("system.profile").find(own).await?.try_collect().await?;
    let each = entries.iter().filter_map(|entry| {
        let (_, collection) = entry.get_str("ns").ok()?.split_once('.')?;
        let command = entry.get_document("command").ok().filter(|_| !store.owns(collection))?;
        let verb = entry
            .get_str("op")
            .ok()
            .filter(|op| ["update", "remove"].contains(op))
            .or(command.keys().next().map(String::as_str))?;
        let first_stage =
            || command.get_array("pipeline").ok()?.first()?.as_document()?.get_document("$match").ok();
        let filter = ["filter", "q", "query"]
            .iter()
            .find_map(|field| command.get_document(field).ok())
            .or_else(first_stage);
        let fields = filter.map(field_names).unwrap_or_default().into_iter().collect::<Vec<_>>().join(", ");
        Some(format!(
            "{verb} on {collection} {}",
            if fields.is_empty() { "without a filter".into() } else { format!("by {fields}") }
        ))
    });
    Ok(each.collect::<BTreeSet<_>>().into_iter().collect())
}

fn field_names(filter: &Document) -> BTreeSet<String> {
    let each = filter.iter().flat_map(|(field, condition)| match condition {
        Bson::Array(parts) if field.starts_with('$') => {
            parts.iter().filter_map(Bson::as_document).flat_map(field_names).collect()
        }
        _ => vec![field.clone()],
    });
    each.collect()
}
