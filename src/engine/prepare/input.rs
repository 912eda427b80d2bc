//! Gathers the planner's input: the stored state, the server's definitions, and how the checkout compares
//! with both.

use super::{StateSnapshot, checkout::Checkout};
use crate::{
    engine::{Job, Session, Sources},
    error::Result,
    plan::{PlanInput, Trouble, history::PatchHistory},
    state::takeover,
};

/// The planner's input, with the other things that were read to build it.
pub struct Gathered {
    pub input: PlanInput,
    pub checkout: Checkout,
    /// The rest of the stored state. Its entries have moved into `input`.
    pub snapshot: StateSnapshot,
}

pub async fn gather(session: &Session, sources: &Sources, job: &Job<'_>) -> Result<Gathered> {
    let (settings, catalog) = (&session.context.settings, session.catalog());
    let commit = async { Ok(if sources.has_checkout { session.commit().await } else { None }) };
    let (mut snapshot, catalog, commit) = tokio::try_join!(
        StateSnapshot::take(session, sources, job.reads),
        catalog.compare(&job.files, None),
        commit
    )?;
    let checkout = Checkout::compare(session, &snapshot, commit).await?;
    let (entries, database) =
        (std::mem::take(&mut snapshot.entries), session.store.database.name().to_owned());
    let was_interrupted = entries.iter().any(|entry| entry.trouble() == Some(Trouble::Interrupted));
    let input = PlanInput {
        history: PatchHistory::new(&entries, &database, checkout.mismatch.is_some()),
        hooks: sources.scripts.iter().filter(|script| script.id.kind().is_hook()).cloned().collect(),
        mismatch: checkout.mismatch.clone().filter(|_| !job.reads.remote),
        has_project_name: settings.project.is_some() && snapshot.project.name.is_some(),
        failed_run: snapshot.project.failed_run.clone(),
        unchecked_runs: if was_interrupted {
            takeover::unchecked_runs(&session.store).await?
        } else {
            <_>::default()
        },
        other_run: snapshot.holder.as_ref().map(ToString::to_string),
        rerun_drivers: settings.use_file_hash,
        on_change: settings.on_change,
        has_queue: session.connection.has_transactions(),
        finishes_background: settings.background.is_immediate,
        pace: snapshot.pace,
        progress: snapshot.progress.clone(),
        degraded: None,
        undo: <_>::default(),
        entries,
        catalog,
        database,
    };
    Ok(Gathered { input, checkout, snapshot })
}
