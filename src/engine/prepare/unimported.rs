//! Keeps miri from running a script that another migration tool has applied already.

use crate::{
    catalog,
    engine::Session,
    error::{Error, Result},
    model::{Kind, ScriptId, script_id::ROOT},
    plan::{Plan, Task},
    state::foreign::Tool,
    text::count,
};

/// Fails if the plan would run a driver-style script that another tool has applied.
pub async fn refuse_unimported(session: &Session, plan: &Plan) -> Result<()> {
    let applies =
        plan.scripts().filter(|step| step.id.kind() == Kind::Driver && matches!(step.task, Task::Apply(..)));
    let pending: Vec<_> = applies.map(|step| &step.id).collect();
    if pending.is_empty() {
        return Ok(());
    }
    // The changelog may have another name than miri has been told.
    let collections = catalog::collections(&session.store.database).await?;
    let is_like_a_changelog =
        |name: &&String| ["changelog", "migration"].iter().any(|word| name.to_lowercase().contains(word));
    let others =
        collections.keys().filter(is_like_a_changelog).map(|name| (Tool::MigrateMongo, name.as_str()));
    for (tool, collection) in Tool::ALL
        .map(|tool| (tool, tool.default_collection(&session.context.settings)))
        .into_iter()
        .chain(others)
    {
        let applied = tool.unimported(&session.store, collection).await?;
        let unimported = pending.iter().filter(|id| {
            applied.iter().any(|entry| id.bare_name() == ScriptId::new(ROOT, &entry.name).bare_name())
        });
        let unimported: Vec<String> = unimported.map(|id| id.name.clone()).collect();
        if !unimported.is_empty() {
            let message = format!(
                "{} has applied {} that miri has no record of, says `{collection}`",
                tool.name(),
                count(unimported.len(), "script")
            );
            return Err(Error::input(message)
                .with_details(unimported.into_iter().take(5))
                .with_hint(format!("run `miri import {}` first, so that nothing runs twice", tool.name())));
        }
    }
    Ok(())
}
