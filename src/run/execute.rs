//! A command that writes, from the lock to the report: look, plan, preview, then walk the plan.

use super::{
    Observer, Purpose, Runner, Session, Sources, Survey,
    executor::{Executor, Job},
    look::lacking_privileges,
    prechecks,
    preview::Foresight,
};
use crate::{
    catalog,
    context::Context,
    error::{Error, Result},
    event::{self, Report},
    plan::{Entry, Plan, ScriptStep, Situation, Task, lineage::Lineage},
    project::Kind,
    state::{foreign::Tool, projects},
    stored::ProjectState,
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
        let (mut situation, checkout, Survey { project: stored, .. }) = runner.look(sources, &job).await?;
        // Even `--retry` must not take it for a `down()` to run again.
        let is_half_undone =
            |entry: &&Entry| entry.unfinished.as_ref().is_some_and(|last| last.attempt.undoes.is_some());
        if let Some(entry) = situation.entries.iter().find(is_half_undone).filter(|_| job.is_deploy) {
            return Err(entry.repair_error());
        }
        let plan = make_plan(&mut runner.session, &mut situation, planner).await?;
        if !job.dry_run {
            prechecks::run(&mut runner.session, &plan).await?;
        }
        let outline = preview(&mut runner.session, &plan, &situation.lineage, job.dry_run).await?;
        let (has_steps, to_consider) =
            (!outline.is_empty(), outline.len() + plan.scripts().filter_map(ScriptStep::repair).count());
        if has_steps && let Some(lacking) = lacking_privileges(&runner.session, &plan, &situation).await {
            context.warn(format!("this user lacks privileges that the plan needs: {lacking}"));
        }
        if !runner.reporter.announce(outline, to_consider).await? {
            return Ok(());
        }
        if job.is_deploy || plan.accepts_checkout {
            let managed: Vec<&str> = job.files.indexes.iter().map(|file| file.collection.as_str()).collect();
            let mut project =
                checkout.deployed(context.settings.project.as_ref(), &situation, &plan, &managed);
            project.failed_run.take_if(|_| has_steps && job.is_deploy);
            store_project(&mut runner, &project, &stored).await?;
            runner.deploying = job.is_deploy.then_some(project);
        }
        let (runner, job, lineage) = (&mut runner, &job, std::mem::take(&mut situation.lineage));
        drop(situation);
        Executor { runner, job, observer, lineage, waiting: vec![], has_worked: false }
            .walk(&plan.steps)
            .await
    };
    let outcome = outcome.await;
    runner.finish(outcome).await
}

async fn make_plan(
    session: &mut Session,
    situation: &mut Situation,
    planner: impl Fn(&Situation) -> Result<Plan>,
) -> Result<Plan> {
    let plan = planner(situation)?;
    refuse_unimported(session, &plan).await?;
    let Some(limit) = plan.count_first else { return Ok(plan) };
    let found = Foresight::take(session, &plan, situation.lineage.clone(), limit, false).await?;
    situation.degraded = Some(found.degraded.into_keys().collect());
    planner(situation)
}

/// For a person who reads them first, the steps that only the data decides are judged as it is now.
async fn preview(
    session: &mut Session,
    plan: &Plan,
    lineage: &Lineage,
    dry_run: bool,
) -> Result<Vec<event::Step>> {
    plan.warnings.iter().for_each(|warning| session.context.warn(warning));
    // It boots beside the work until then, and if it is missing, that shows before the indexes have changed.
    let running = plan.scripts().filter(|step| !dry_run && ScriptStep::runs_a_script(step));
    let mut kinds: Vec<_> = running.map(|step| step.id.kind()).collect();
    kinds.dedup();
    for kind in kinds {
        session.scripts.start_host(kind)?;
    }
    let mut outline = Foresight::default().outline(plan);
    let will_ask = session.context.settings.protected && session.context.confirm.is_some();
    if dry_run || (will_ask && outline.iter().any(|step| step.destructive)) {
        outline = Foresight::take(session, plan, lineage.clone(), usize::MAX, dry_run).await?.outline(plan);
    }
    session.scripts.expect(plan.scripts().filter_map(|step| match &step.task {
        Task::Apply(script, _) if step.repair().is_some() => Some((script.clone(), Purpose::Test)),
        Task::Apply(script, _) => Some((script.clone(), Purpose::Apply)),
        Task::Revert { script, .. } => Some((script.clone(), Purpose::Revert)),
        _ => None,
    }));
    Ok(outline)
}

/// Before the first step, since a deploy that fails may still leave its indexes.
async fn store_project(runner: &mut Runner, project: &ProjectState, stored: &ProjectState) -> Result<()> {
    if project == stored {
        return Ok(());
    }
    let fence = runner.fence()?;
    match projects::write(&runner.session.store, &fence, project).await {
        Err(refused) if refused.kind() == crate::ErrorKind::Database => {
            let why = refused.message();
            runner.session.context.warn(format!("cannot write to miri_projects, so an older checkout or another project may go unnoticed: {why}"));
            Ok(())
        }
        written => written,
    }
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
