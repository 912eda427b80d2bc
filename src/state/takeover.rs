//! Cleans up after earlier runs that held the lock and did not free it.

use std::collections::HashSet;

use mongodb::bson::{Document, doc};

use super::{
    Lane, Store,
    orphans::{self, VisibleOperations},
};
use crate::{context::Context, error::Result, text::count};

fn texts<'a>(lock: &'a Document, field: &str) -> impl Iterator<Item = &'a str> {
    lock.get_array(field).into_iter().flatten().filter_map(|text| text.as_str())
}

pub fn earlier_runs<'a>(lock: &'a Document, own: &str) -> Vec<&'a str> {
    texts(lock, "appNames").filter(|name| *name != own).collect()
}

/// Ends the operations of the `earlier` runs, since the server goes on with a dead client's `updateMany`. If
/// some may be left, the open steps are marked `unchecked`, and miri does not retry them by itself.
pub async fn end_operations(
    context: &Context,
    store: &Store,
    lane: Lane,
    lock: &Document,
    earlier: &[&str],
) -> Result<()> {
    // A lock from miri's first release does not name its database, so it may have been copied from one that
    // is in use. The operations of such `unplaced` runs are ended only in this database.
    let name = store.database.name();
    let here = doc! { "$gte": format!("{name}."), "$lt": format!("{name}/") };
    let unplaced: Vec<&str> = texts(lock, "unplaced").collect();
    let filter = doc! { "$or": [{ "appName": { "$nin": unplaced } }, { "ns": here }] };
    let outcome = orphans::end_matching(store.database.client(), earlier, filter).await?;
    if let Ok((ended @ 1.., _)) = outcome {
        context.note(format!("ended {} that a dead run left on the server", count(ended, "operation")));
    }
    let own = context.settings.uri.login();
    let why = match (outcome, texts(lock, "logins").find(|login| *login != own)) {
        (Err(refusal), _) => format!("the server refuses $currentOp: {}", refusal.message()),
        (Ok((_, VisibleOperations::Everyone)), _) | (Ok((_, VisibleOperations::Own)), None) => return Ok(()),
        (_, Some(other)) => format!("it logged in as `{other}`, whose operations this user cannot see"),
        (_, None) => "this user sees the operations of one router only".into(),
    };
    context.warn(format!(
        "could not check whether an earlier run is still writing ({why}); its appName is {}",
        earlier.join(" or ")
    ));
    // A queued patch is safe to go on with in any case, and the other steps are not the runner's.
    if lane == Lane::Background {
        return Ok(());
    }
    let unfinished = doc! { "open": true, "queue": null, "outcome": { "$in": ["started", "interrupted"] } };
    store
        .journal
        .update_many(unfinished, doc! { "$set": { "unchecked": true } })
        .hint(super::along_ids())
        .await?;
    Ok(())
}

/// The runs with an open step that may still be writing.
pub async fn unchecked_runs(store: &Store) -> Result<HashSet<String>> {
    let unchecked = super::journal::find(store, doc! { "open": true, "unchecked": true }).await?;
    Ok(unchecked.into_iter().map(|attempt| attempt.run).collect())
}
