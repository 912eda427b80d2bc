//! Lists and changes search indexes, and waits for their builds.

mod commands;
mod wait;

use futures_util::{StreamExt, TryStreamExt, stream};

pub use self::{
    commands::{change, list, take_back},
    wait::until_ready,
};
use crate::{
    config::Settings,
    connect::CONCURRENT_READS,
    definitions::search::{self, Build, SearchDiff, SearchFile},
    error::{Error, Result},
    model::Collection,
    state::{Store, projects},
};

/// Compares the files with the server. It fails if they declare an index and the server has no search.
pub async fn compare(store: &Store, settings: &Settings, files: &[&SearchFile]) -> Result<Vec<SearchDiff>> {
    if files.is_empty() || settings.skips_search_indexes {
        return Ok(vec![]);
    }
    let listings = Vec::from_iter(files.iter().map(|file| list(&store.database, &file.collection)));
    let listings: Option<Vec<_>> = stream::iter(listings)
        .buffered(CONCURRENT_READS)
        .try_collect::<Vec<_>>()
        .await?
        .into_iter()
        .collect();
    let has_search = match &listings {
        // Some servers list nothing for a missing collection, with or without search. A run's lock is never missing.
        Some(listings) if listings.iter().all(Vec::is_empty) => {
            list(&store.database, store.lock.name()).await?.is_some()
        }
        listings => listings.is_some(),
    };
    if let Some(file) = files.iter().find(|file| !has_search && !file.indexes.is_empty()) {
        return Err(Error::input(format!(
            "{} declares a search index, and this server has no search",
            file.path
        ))
        .with_hint(
            r#"to deploy here without them, give this environment "searchIndexes": "skip" in .mirirc"#,
        ));
    }

    let each = files.iter().zip(listings.unwrap_or_default());
    let mut rows = Vec::from_iter(
        each.flat_map(|(file, listed)| search::diff(file, &listed, settings.undeclared_indexes)),
    );
    if rows.iter().any(|row| row.live.is_some() && row.action.is_some()) {
        for other in projects::read(store).await?.1 {
            let why = format!("the project `{}` declares it", other.name.unwrap_or(other.collection));
            for row in rows
                .iter_mut()
                .filter(|row| row.live.is_some() && other.indexes.contains(&row.name_in_project()))
            {
                (row.action, row.reason) = (None, why.clone());
            }
        }
    }
    Ok(rows)
}

/// The text of the collection's file.
pub async fn pull(store: &Store, collection: &Collection) -> Result<String> {
    let listed = match list(&store.database, &collection.name).await {
        // Older servers have no search on views, and none has it on time series.
        Ok(None) | Err(_) if collection.is_view() || collection.is_time_series() => vec![],
        listed => listed?.ok_or_else(|| {
            Error::input("this server has no search, so it has no search indexes to pull")
                .with_hint(r#"pull them from another environment, and give this one "searchIndexes": "skip""#)
        })?,
    };
    let existing = listed.into_iter().filter(|live| live.build != Build::Deleting);
    Ok(search::render(&Vec::from_iter(existing.map(|live| live.index))))
}
