//! Says what a script's long write is doing, as far as the server tells. It counts no documents.

use std::{convert::Infallible, time::Duration};

use mongodb::{
    Client,
    bson::{Document, doc},
};

use crate::{
    context::Context,
    event::{Event, Progress},
    state::orphans,
};

const EVERY: Duration = Duration::from_secs(2);

/// Emits progress events until the future is dropped. A server that refuses is not asked again.
pub async fn report(context: &Context, client: &Client, app_name: &str) -> Infallible {
    let filter =
        doc! { "appName": app_name, "op": { "$in": ["update", "remove"] }, "secs_running": { "$gte": 1 } };
    loop {
        tokio::time::sleep(EVERY).await;
        let Ok(Ok((running, _))) = orphans::current(client, filter.clone()).await else { break };
        running
            .iter()
            .find_map(progress)
            .into_iter()
            .for_each(|progress| context.emit(Event::Progress(progress)));
    }
    std::future::pending().await
}

fn progress(operation: &Document) -> Option<Progress> {
    let verb = if operation.get_str("op") == Ok("update") { "updating" } else { "deleting from" };
    let (_, collection) = operation.get_str("ns").ok()?.split_once('.')?;
    let how = match operation.get_str("planSummary") {
        Ok("COLLSCAN") => " by a scan of the whole collection".into(),
        Ok(plan) if plan.starts_with("IXSCAN") => format!(" by the index{}", plan.replace("IXSCAN", "")),
        _ => String::new(),
    };
    let seconds = operation.get_i64("secs_running").ok()?;
    Some(Progress { label: format!("{verb} {collection}{how}"), done: seconds as u64, total: 0 })
}
