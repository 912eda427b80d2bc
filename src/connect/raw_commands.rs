//! Sends the commands that list and change collections and indexes as plain documents. The driver's own types
//! would drop the options that they do not know.

use futures_util::TryStreamExt;
use mongodb::{
    Database,
    action::Action,
    bson::{Document, doc},
};

use super::patiently;

/// Runs `listCollections` or `listIndexes`, and reads its whole cursor.
pub async fn list(database: &Database, mut command: Document) -> mongodb::error::Result<Vec<Document>> {
    command.insert("cursor", doc! { "batchSize": 100_000 });
    let criteria = database.selection_criteria().cloned();
    database
        .run_cursor_command(command)
        .optional(criteria, |listing, criteria| listing.selection_criteria(criteria))
        .await?
        .try_collect()
        .await
}

/// Like `change`, but sends the command again if its reply is lost. The command must be safe to repeat.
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
