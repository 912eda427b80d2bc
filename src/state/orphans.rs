//! Finds and ends a run's operations on the server, as far as the server lets this user.

use std::{collections::HashSet, time::Duration};

use futures_util::TryStreamExt;
use mongodb::{
    Client,
    bson::{Document, doc},
};
use tokio::time::{Instant, sleep};

use crate::{
    connect::is_refusal,
    error::{Error, Result},
    text::count,
};

const PATIENCE: Duration = Duration::from_secs(30);
/// The `comment` of a command that must run to its end, even if its run dies.
pub const MUST_FINISH: &str = "miri: the old index is gone, so let this build finish";

/// Whose operations a listing shows.
#[derive(Clone, Copy, PartialEq)]
pub enum VisibleOperations {
    Everyone,
    Own,
    /// The user's own operations on one router, which is all that an unprivileged user gets from a `mongos`.
    OwnOnThisRouter,
}

/// Lists the operations that match `filter`, with the widest `VisibleOperations` that the server grants. The inner error
/// means that the server refused every listing.
pub async fn current(
    client: &Client,
    filter: Document,
) -> Result<Result<(Vec<Document>, VisibleOperations)>> {
    let mut refusal = Error::database("");
    for (sight, mut options) in [
        (VisibleOperations::Everyone, doc! { "allUsers": true }),
        (VisibleOperations::Own, doc! {}),
        (VisibleOperations::OwnOnThisRouter, doc! { "localOps": true }),
    ] {
        options.insert("idleSessions", true);
        let stages = [doc! { "$currentOp": options }, doc! { "$match": &filter }];
        match async { client.database("admin").aggregate(stages).await?.try_collect().await }.await {
            Err(cause) if is_refusal(&cause) => refusal = cause.into(),
            listed => return Ok(Ok((listed?, sight))),
        }
    }
    Ok(Err(refusal))
}

/// Ends the operations with these `appName`s and returns their number. Fails if it cannot see all of this
/// user's operations.
pub async fn end(client: &Client, app_names: &[&str]) -> Result<usize> {
    match end_matching(client, app_names, doc! {}).await?? {
        (_, VisibleOperations::OwnOnThisRouter) => {
            Err(Error::database("only one router's operations can be seen"))
        }
        (ended, _) => Ok(ended),
    }
}

/// Kills the matching operations until none is listed, and returns how many there were.
pub async fn end_matching(
    client: &Client,
    app_names: &[&str],
    mut filter: Document,
) -> Result<Result<(usize, VisibleOperations)>> {
    let (admin, give_up, mut ended) = (client.database("admin"), Instant::now() + PATIENCE, HashSet::new());
    // A driver's monitoring waits in `hello`, and this very listing is an operation too.
    let harmless = ["hello", "isMaster", "ismaster", "pipeline.0.$currentOp"];
    let harmless = harmless.map(|field| doc! { format!("command.{field}"): { "$exists": true } });
    filter.extend(doc! {
        "appName": { "$in": app_names },
        "command.comment": { "$ne": MUST_FINISH },
        // A router fetches the listing from its shards with a cursor.
        "cursor.originatingCommand.pipeline.0.$currentOp": { "$exists": false },
        // A shard has an inactive coordinator for each open transaction, which outlives an abort.
        "twoPhaseCommitCoordinator.state": { "$ne": "inactive" },
        "$nor": harmless.to_vec(),
    });
    loop {
        let (mut alive, sight) = match current(client, filter.clone()).await? {
            Ok(listed) => listed,
            Err(refusal) => return Ok(Err(refusal)),
        };
        // A router goes on listing a session whose transaction the shards have aborted.
        alive.retain(|operation| {
            sight != VisibleOperations::OwnOnThisRouter
                || operation.get_str("type") != Ok("idleSession")
                || !ended.contains(&end_of_session(operation).as_ref().map(ToString::to_string))
        });
        if alive.is_empty() {
            return Ok(Ok((ended.len(), sight)));
        }
        if Instant::now() >= give_up {
            let message = format!("{} of an earlier run would not end", count(alive.len(), "operation"));
            return Err(Error::database(message).with_hint(format!(
                "look for the appName {} in db.currentOp(), and run miri again once it is gone",
                app_names.join(" or ")
            )));
        }
        for operation in alive {
            // An idle transaction has no `opid`, and killing a router's `opid` does not reach the shards.
            let by_id = operation.get("opid").map(|id| doc! { "killOp": 1, "op": id });
            let by_session = end_of_session(&operation);
            let kills = match sight {
                VisibleOperations::OwnOnThisRouter => [by_session, by_id],
                _ => [by_id, by_session],
            };
            ended.insert(kills.iter().flatten().next().map(ToString::to_string));
            for kill in kills.into_iter().flatten() {
                // The operation may have ended by itself. The next listing tells.
                if admin.run_command(kill).await.is_ok() {
                    break;
                }
            }
        }
        sleep(Duration::from_millis(20)).await;
    }
}

fn end_of_session(operation: &Document) -> Option<Document> {
    let id = operation.get_document("lsid").ok()?.get("id")?;
    Some(doc! { "killSessions": [{ "id": id }] })
}
