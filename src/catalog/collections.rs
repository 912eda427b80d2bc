//! Lists the collections and views of a database.

use std::collections::BTreeMap;

use mongodb::{Database, bson::doc};

use crate::{connect::raw_commands, error::Result, model::Collection};

/// The collections and views by name, without their indexes and without the server's `system.*`.
pub async fn collections(database: &Database) -> Result<BTreeMap<String, Collection>> {
    let listed = raw_commands::list(database, doc! { "listCollections": 1 }).await?;
    let all = listed.iter().map(Collection::from_listing).filter(|found| !found.name.starts_with("system."));
    Ok(all.map(|found| (found.name.clone(), found)).collect())
}
