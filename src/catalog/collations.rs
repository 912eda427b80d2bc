//! Asks the server for the defaults that it fills into a collation, since they depend on the locale.

use std::collections::HashMap;

use futures_util::future::try_join_all;
use mongodb::bson::{Document, doc};

use crate::{
    connect::{is_refusal, server_code},
    definitions::Collations,
    error::{Error, Result},
    state::Store,
};

/// The error codes for a collation that is wrong, as opposed to a command that the server does not offer.
const MALFORMED: &[i32] = &[2, 9, 14, 51024, 40414, 40415];

pub async fn ask(store: &Store, collations: Vec<Document>) -> Result<Collations> {
    let distinct: HashMap<String, Document> =
        collations.into_iter().map(|collation| (collation.to_string(), collation)).collect();
    let asked = distinct.into_values().map(|collation| async move {
            let explain = doc! { "explain": { "find": store.probe.name(), "collation": &collation }, "verbosity": "queryPlanner" };
            match store.database.run_command(explain).await {
                Ok(reply) => Ok((explained(&reply).cloned(), collation)),
                Err(cause) if is_refusal(&cause) && server_code(&cause).is_some_and(|code| !MALFORMED.contains(&code)) => Ok((None, collation)),
                Err(cause) => Err(Error::from(cause).within(format!("the collation {collation}"))),
            }
        });
    let mut all = Collations::default();
    for (expanded, collation) in try_join_all(asked).await? {
        all.learn(collation, expanded);
    }
    Ok(all)
}

/// The expanded collation in an `explain` reply. A `mongos` reports it in each shard's part.
fn explained(reply: &Document) -> Option<&Document> {
    let planner = reply.get_document("queryPlanner").ok()?;
    let shard = || planner.get_document("winningPlan").ok()?.get_array("shards").ok()?.first()?.as_document();
    planner.get_document("collation").ok().or_else(|| shard()?.get_document("collation").ok())
}
