//! Finds and ends a run's operations on the server, with no more rights than any user has over their own.

use std::{collections::HashSet, time::Duration};

use futures_util::TryStreamExt;
use mongodb::{
    Client,
    bson::{Document, doc},
};
use tokio::time::{Instant, sleep};

use crate::{
    connect::{UNAUTHORIZED, server_code},
    error::{Error, Result},
    text::count,
};

const PATIENCE: Duration = Duration::from_secs(30);

/// Everyone's operations if the user may see them, else the user's own.
pub async fn current(client: &Client, filter: Document) -> Result<Vec<Document>> {
    let list = async |all_users: bool| {
        let stages = [
            doc! { "$currentOp": { "allUsers": all_users, "idleSessions": true } },
            doc! { "$match": &filter },
        ];
        client.database("admin").aggregate(stages).await?.try_collect().await
    };
    match list(true).await {
        Err(cause) if server_code(&cause) == Some(UNAUTHORIZED) => Ok(list(false).await?),
        listed => Ok(listed?),
    }
}

/// Returns once none is left, with how many there were.
pub async fn end(client: &Client, app_names: &[&str]) -> Result<usize> {
    let (admin, give_up, mut ended) = (client.database("admin"), Instant::now() + PATIENCE, HashSet::new());
    // A driver's monitoring waits in `hello`, and this very listing is an operation too.
    let harmless = ["hello", "isMaster", "ismaster", "pipeline.0.$currentOp"];
    let harmless = harmless.map(|field| doc! { format!("command.{field}"): { "$exists": true } });
    let filter = doc! { "appName": { "$in": app_names }, "$nor": harmless.to_vec() };
    loop {
        let alive = current(client, filter.clone()).await?;
        if alive.is_empty() {
            return Ok(ended.len());
        }
        if Instant::now() >= give_up {
            let message = format!("{} of an earlier run would not end", count(alive.len(), "operation"));
            return Err(Error::database(message).with_hint(format!(
                "look for the appName {} in db.currentOp(), and run miri again once it is gone",
                app_names.join(" or ")
            )));
        }
        for operation in alive {
            let session = operation.get_document("lsid").ok().and_then(|session| session.get("id"));
            let kill = match operation.get("opid") {
                Some(id) => doc! { "killOp": 1, "op": id },
                // An idle transaction, which holds its locks.
                None => doc! { "killSessions": [{ "id": session }] },
            };
            ended.insert(kill.to_string());
            // It may have ended by itself; the next listing tells.
            let _ = admin.run_command(kill).await;
        }
        sleep(Duration::from_millis(20)).await;
    }
}
