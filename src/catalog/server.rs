//! The live collections, and the commands that read and change the catalog.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use mongodb::{
    Database,
    bson::{Document, doc},
};

use crate::{connect::patiently, error::Result};

#[derive(Clone, Default)]
pub struct Collection {
    pub is_view: bool,
    pub options: Document,
}

/// Raw, since the driver's own types drop the options that they do not know.
pub async fn list(database: &Database, mut command: Document) -> mongodb::error::Result<Vec<Document>> {
    command.insert("cursor", doc! { "batchSize": 100_000 });
    database.run_cursor_command(command).await?.try_collect().await
}

/// Without the server's own.
pub async fn collections(database: &Database) -> Result<BTreeMap<String, Collection>> {
    let listed = list(database, doc! { "listCollections": 1 }).await?;
    let each = listed.iter().filter_map(|listed| {
        let name = listed.get_str("name").ok().filter(|name| !name.starts_with("system."))?;
        let options = listed.get_document("options").cloned().unwrap_or_default();
        Some((name.to_owned(), Collection { is_view: listed.get_str("type") == Ok("view"), options }))
    });
    Ok(each.collect())
}

/// For a change that can be repeated, and so is sent again if its answer is lost.
pub async fn change_patiently(database: &Database, command: Document) -> mongodb::error::Result<()> {
    patiently(|| change(database, command.clone())).await
}

/// Runs a command that changes the catalog, and waits for a majority.
pub async fn change(database: &Database, mut command: Document) -> mongodb::error::Result<()> {
    command.insert("writeConcern", doc! { "w": "majority" });
    let reply = database.run_command(command).await?;
    match reply
        .get_document("writeConcernError")
        .ok()
        .and_then(|failure| mongodb::bson::from_document(failure.clone()).ok())
    {
        Some(failure) => {
            Err(mongodb::error::ErrorKind::Write(mongodb::error::WriteFailure::WriteConcernError(failure))
                .into())
        }
        None => Ok(()),
    }
}
