//! Checks a plan against the privileges of the user that is logged in.

use crate::{
    connect::{Need, Rights},
    engine::Session,
    plan::{Plan, privileges},
};

/// Describes the privileges that the plan needs and the user lacks. If the server does not list the user's
/// privileges, nothing is reported.
pub async fn lacking_privileges(session: &Session, plan: &Plan) -> Option<String> {
    let (store, target) = (&session.store, session.store.database.name());
    if session.context.settings.uri.login().is_empty() {
        return None;
    }
    let need = |action, database: &str, collection: &str| Need {
        action,
        database: if database.is_empty() { target } else { database }.into(),
        collection: collection.into(),
    };
    let of_steps = privileges::of(plan);
    let of_steps = of_steps.iter().map(|(action, at)| need(action, &at.database, &at.collection));
    let of_state = [&store.records, &store.journal, &store.lock]
        .into_iter()
        .flat_map(|own| ["insert", "update", "remove"].map(|action| need(action, "", own.name())));
    Rights::ask(&store.database).await?.lacking(&of_steps.chain(of_state).collect())
}
