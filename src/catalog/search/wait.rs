//! Waits until search indexes answer queries by their declared definitions.

use std::time::{Duration, Instant};

use super::commands::{POLL, find};
use crate::{
    catalog::Catalog,
    definitions::search::{Build, SearchDiff, SearchFile, is_same},
    error::{Error, Result},
    event::{Step, Subject},
    model::{SearchIndex, Status},
};

/// For this long, a listing may still show the state from before a command.
const LISTING_LAG: Duration = Duration::from_secs(30);
const SLOWEST_POLL: Duration = Duration::from_secs(5);

/// Waits for the indexes that the steps in `done` have changed, and for those that an earlier run left building.
pub async fn until_ready(catalog: Catalog<'_>, files: &[&SearchFile], done: &[Step]) -> Result<()> {
    let is_changed = |row: &SearchDiff| {
        done.iter().any(|step| {
            step.subject == Subject::SearchIndex && step.group == row.collection && step.name == row.name
        })
    };
    let mut failures = vec![];
    for row in super::compare(catalog.store, &catalog.context.settings, files).await? {
        let Some(declared) =
            row.declared.as_ref().filter(|_| row.status == Status::Running || is_changed(&row))
        else {
            continue;
        };
        let label = format!("search index {}.{}", row.collection, row.name);
        let failure = tokio::select! {
            failure = failure_of(catalog, &row.collection, declared, &label) => failure?,
            never = catalog.context.show_time(format!("waiting for the {label}")) => match never {},
        };
        failures.extend(failure.map(|why| {
            Error::database(format!("the {label} was not built: {why}"))
                .with_field("collection", &row.collection)
                .with_hint(format!(
                    "all else is deployed; correct _search/{}.json or the cause, and sync again",
                    row.collection
                ))
        }));
    }
    Error::gather(failures)
}

/// Returns once the build has ended, with the reason if it failed.
async fn failure_of(
    catalog: Catalog<'_>,
    collection: &str,
    declared: &SearchIndex,
    label: &str,
) -> Result<Option<String>> {
    let (context, started) = (catalog.context, Instant::now());
    let mut has_told = false;
    loop {
        let live = find(&catalog.store.database, collection, &declared.name).await?;
        let is_declared = is_same(Some(declared), live.as_ref().map(|live| &live.index));
        match live.map(|live| live.build) {
            _ if !is_declared && started.elapsed() < LISTING_LAG => {}
            None | Some(Build::Deleting) => return Ok(Some("it is gone".into())),
            Some(Build::Failed(why)) => return Ok(Some(why)),
            Some(Build::Running) if !std::mem::replace(&mut has_told, true) => {
                context.note(format!(
                    "waiting for the {label}; all else is deployed, and the build goes on if you stop miri"
                ));
            }
            Some(Build::Running) => {}
            Some(Build::Stale) => {
                context.warn(format!("the {label} is stale: it has stopped following the collection"));
                return Ok(None);
            }
            Some(Build::Ready) if is_declared => return Ok(None),
            Some(Build::Ready) => {
                context.warn(format!(
                    "the {label} is ready, with another definition than its file's; see `miri indexes status`"
                ));
                return Ok(None);
            }
        }
        tokio::time::sleep((started.elapsed() / 10).clamp(POLL, SLOWEST_POLL)).await;
    }
}
