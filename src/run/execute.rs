//! A command that writes, from the lock to the report: look, plan, preview, then walk the plan.

use std::collections::HashMap;

use super::{
    Observer, Purpose, Runner, Session, Sources, Survey,
    executor::{Executor, Job},
};
use crate::{
    catalog,
    context::Context,
    error::{Error, Result},
    event::{self, Report},
    plan::{Plan, ScriptStep, Situation, Task},
    project::{Kind, ScriptId},
    state::foreign::Tool,
    text::count,
};

pub async fn execute(
    context: &Context,
    sources: &Sources,
    job: Job<'_>,
    observer: &mut impl Observer,
    planner: impl Fn(&Situation) -> Result<Plan>,
) -> Result<Report> {
    let mut runner = Runner::begin(context, sources, job.dry_run, job.takes_tests).await?;
    let outcome = async {
        let plan = make_plan(&mut runner, sources, &job, planner).await?;
        let outline = preview(&mut runner.session, &plan, job.dry_run).await?;
        let to_consider = outline.len() + plan.scripts().filter_map(ScriptStep::repair).count();
        if !runner.reporter.announce(outline, to_consider).await? {
            return Ok(());
        }
        let (runner, job) = (&mut runner, &job);
        Executor { runner, job, observer, waiting: vec![], has_worked: false }.walk(&plan.steps).await
    };
    let outcome = outcome.await;
    runner.finish(outcome).await
}

async fn make_plan(
    runner: &mut Runner,
    sources: &Sources,
    job: &Job<'_>,
    planner: impl Fn(&Situation) -> Result<Plan>,
) -> Result<Plan> {
    let session = &runner.session;
    let (survey, catalog) =
        tokio::try_join!(Survey::take(session, sources, job.needs), session.compare(&job.files, None))?;
    let rerun_drivers = session.context.settings.use_file_hash;
    runner.adopt(&survey)?;
    let hooks = sources.scripts.iter().filter(|script| script.id.kind().is_hook()).cloned().collect();
    let mut situation = Situation { entries: survey.entries, hooks, catalog, rerun_drivers, degraded: None };
    let mut plan = planner(&situation)?;
    refuse_unimported(&runner.session, &plan).await?;
    if let Some(limit) = plan.count_first {
        situation.degraded = Some(degraded(&mut runner.session, &plan, limit).await?.into_keys().collect());
        plan = planner(&situation)?;
    }
    Ok(plan)
}

/// The first `limit` patches that the plan would repair now, with their counts.
async fn degraded(session: &mut Session, plan: &Plan, limit: usize) -> Result<HashMap<ScriptId, u64>> {
    let (candidates, mut counts) = (|| plan.scripts().filter_map(ScriptStep::repair), HashMap::new());
    session.scripts.expect(candidates().map(|script| (script.clone(), Purpose::Test)));
    for script in candidates() {
        if counts.len() < limit
            && let count @ 1.. = session.scripts.remaining(script).await??
        {
            counts.insert(script.id.clone(), count);
        }
    }
    Ok(counts)
}

/// The steps that will do something. A dry run takes the tests that decide the others, as they are now.
async fn preview(session: &mut Session, plan: &Plan, dry_run: bool) -> Result<Vec<event::Step>> {
    plan.warnings.iter().for_each(|warning| session.context.warn(warning));
    let counts = if dry_run { degraded(session, plan, usize::MAX).await? } else { HashMap::new() };
    // Better to learn now that mongosh is missing than after the indexes have changed.
    if !dry_run && plan.scripts().any(ScriptStep::runs_a_script) {
        crate::shell::find(&session.context.settings)?;
    }
    session.scripts.expect(plan.scripts().filter_map(|step| match &step.task {
        Task::Apply(script, _) if step.repair().is_some() => Some((script.clone(), Purpose::Test)),
        Task::Apply(script, _) => Some((script.clone(), Purpose::Apply)),
        Task::Revert { script, .. } => Some((script.clone(), Purpose::Revert)),
        _ => None,
    }));
    Ok(plan.outline(|step| match step.repair() {
        Some(_) => Some(event::Step { before: Some(*counts.get(&step.id)?), ..step.outline() }),
        None => Some(step.outline()),
    }))
}

/// Stops before running again what another tool has applied.
async fn refuse_unimported(session: &Session, plan: &Plan) -> Result<()> {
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
        let unimported = pending.iter().filter(|id| applied.iter().any(|entry| id.answers_to(&entry.name)));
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
