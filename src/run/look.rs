//! Gathers the planner's input, and holds a plan against the user's privileges.

use super::{Job, Session, Sources, Survey, Tenant, checkout::Checkout};
use crate::{
    connect::{Need, Rights},
    error::Result,
    plan::{Plan, Situation, Trouble, lineage::Lineage, privileges},
    state::{git, takeover},
};

/// The survey's entries move into the situation, after `adopt` has seen them.
pub async fn look(
    session: &Session,
    sources: &Sources,
    job: &Job<'_>,
    adopt: impl FnOnce(&Survey, &Checkout) -> Result<()>,
) -> Result<(Situation, Checkout, Survey)> {
    let settings = &session.context.settings;
    let head = async {
        Ok(match Tenant::current() {
            _ if job.needs.remote => None,
            Some(tenant) => tenant.fleet.head.get_or_init(|| git::head(&settings.migrations)).await.clone(),
            None => git::head(&settings.migrations).await,
        })
    };
    let (mut survey, catalog, head) =
        tokio::try_join!(Survey::take(session, sources, job.needs), session.compare(&job.files, None), head)?;
    let checkout = Checkout::compare(session, &survey, head).await?;
    adopt(&survey, &checkout)?;
    let (entries, database) = (std::mem::take(&mut survey.entries), session.store.database.name().to_owned());
    let was_cut_short = entries.iter().any(|entry| entry.trouble() == Some(Trouble::Interrupted));
    let situation = Situation {
        lineage: Lineage::new(&entries, &database, checkout.restraint.is_some()),
        hooks: sources.scripts.iter().filter(|script| script.id.kind().is_hook()).cloned().collect(),
        restraint: checkout.restraint.clone().filter(|_| !job.needs.remote),
        is_named: settings.project.is_some() && survey.project.name.is_some(),
        failed_run: survey.project.failed_run.clone(),
        unchecked_runs: if was_cut_short {
            takeover::unchecked_runs(&session.store).await?
        } else {
            <_>::default()
        },
        rerun_drivers: settings.use_file_hash,
        on_change: settings.on_change,
        degraded: None,
        entries,
        catalog,
        database,
    };
    Ok((situation, checkout, survey))
}

/// Those that the plan needs and the user lacks, in words. A server that will not tell is taken to allow all.
pub async fn lacking_privileges(session: &Session, plan: &Plan, situation: &Situation) -> Option<String> {
    let (store, target) = (&session.store, situation.database.as_str());
    if session.context.settings.uri.login().is_empty() {
        return None;
    }
    let need = |action, database: &str, collection: &str| Need {
        action,
        database: if database.is_empty() { target } else { database }.into(),
        collection: collection.into(),
    };
    let of_steps = privileges::of(plan, situation);
    let of_steps = of_steps.iter().map(|(action, at)| need(action, &at.database, &at.collection));
    let of_state = [&store.records, &store.journal, &store.lock]
        .into_iter()
        .flat_map(|own| ["insert", "update", "remove"].map(|action| need(action, "", own.name())));
    Rights::ask(&store.database).await?.lacking(&of_steps.chain(of_state).collect())
}
