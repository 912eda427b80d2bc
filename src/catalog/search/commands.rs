//! The four commands for search indexes. The server passes them on to its search service, and they take no
//! write concern.

use std::time::Duration;

use futures_util::TryStreamExt;
use mongodb::{
    Database,
    bson::{Document, doc},
};

use crate::{
    connect::{patiently, server_code},
    definitions::search::{Build, Listed, is_same},
    error::{Error, ErrorKind, Result},
    model::{SearchChange, SearchIndex},
};

/// CommandNotFound, CommandNotSupported, SearchNotEnabled, an unknown stage, and a stage that is for Atlas alone.
const NO_SEARCH: [i32; 5] = [59, 115, 31082, 40324, 6047401];
const SERVICE_HINT: &str =
    r#"check the search service; "searchIndexes": "skip" in .mirirc deploys without it"#;
const NAMESPACE_NOT_FOUND: i32 = 26;
const NAMESPACE_EXISTS: i32 = 48;
pub(super) const POLL: Duration = Duration::from_millis(500);

/// The collection's search indexes, or `None` if the server has no search.
pub async fn list(database: &Database, collection: &str) -> Result<Option<Vec<Listed>>> {
    let source = database.collection::<Document>(collection);
    let listing = patiently(|| async {
        source.aggregate([doc! { "$listSearchIndexes": {} }]).await?.try_collect::<Vec<_>>().await
    });
    match listing.await {
        Ok(listed) => Ok(Some(listed.iter().map(Listed::read).collect())),
        Err(cause) => match server_code(&cause) {
            Some(NAMESPACE_NOT_FOUND) => Ok(Some(vec![])),
            Some(code) if NO_SEARCH.contains(&code) => Ok(None),
            _ => Err(Error::from(cause).within("cannot list search indexes").with_hint(SERVICE_HINT)),
        },
    }
}

pub(super) async fn find(database: &Database, collection: &str, name: &str) -> Result<Option<Listed>> {
    Ok(list(database, collection).await?.into_iter().flatten().find(|live| live.index.name == name))
}

/// Sends the commands that make the change. The build goes on after that.
pub async fn change(database: &Database, collection: &str, change: &SearchChange) -> Result<()> {
    let SearchChange { name, before, after } = change;
    match (before, after) {
        (Some(before), Some(after)) if before.kind == after.kind => {
            database
                .run_command(
                    doc! { "updateSearchIndex": collection, "name": name, "definition": &after.definition },
                )
                .await?;
            return Ok(());
        }
        (Some(_), _) => {
            drop(database.run_command(doc! { "dropSearchIndex": collection, "name": name }).await?)
        }
        (None, _) => {}
    }
    let Some(index) = after else { return Ok(()) };
    while find(database, collection, name)
        .await?
        .is_some_and(|old| before.is_some() || old.build == Build::Deleting)
    {
        tokio::time::sleep(POLL).await;
    }
    create(database, collection, index).await
}

async fn create(database: &Database, collection: &str, index: &SearchIndex) -> Result<()> {
    let mut entry = doc! { "name": &index.name, "definition": &index.definition };
    // Servers from before vector search refuse `type`.
    if index.kind != SearchIndex::SEARCH {
        entry.insert("type", &index.kind);
    }
    let command = doc! { "createSearchIndexes": collection, "indexes": [entry] };
    match database.run_command(command.clone()).await {
        // Unlike `createIndexes`, this command does not make its collection.
        Err(cause) if server_code(&cause) == Some(NAMESPACE_NOT_FOUND) => {}
        sent => return Ok(sent.map(drop)?),
    }
    match crate::connect::raw_commands::change(database, doc! { "create": collection }).await {
        Err(cause) if server_code(&cause) != Some(NAMESPACE_EXISTS) => Err(cause.into()),
        _ => Ok(database.run_command(command).await.map(drop)?),
    }
}

/// Brings back what was there before the change. Returns the reason if that cannot be done.
pub async fn take_back(
    database: &Database,
    collection: &str,
    made: &SearchChange,
    force: bool,
) -> Result<Option<String>> {
    let now = find(database, collection, &made.name)
        .await?
        .filter(|live| live.build != Build::Deleting)
        .map(|live| live.index);
    if is_same(made.before.as_ref(), now.as_ref()) {
        return Ok(None);
    }
    // An index that is missing may have been dropped for a replacement that was never made.
    if now.is_some() && !force && !is_same(made.after.as_ref(), now.as_ref()) {
        return Ok(Some("it has changed since".into()));
    }
    let back = SearchChange { name: made.name.clone(), before: now, after: made.before.clone() };
    match change(database, collection, &back).await {
        Err(refusal) if refusal.kind() == ErrorKind::Database => Ok(Some(refusal.message().into())),
        sent => sent.map(|()| None),
    }
}
