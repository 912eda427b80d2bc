//! The order of what happens between taking the lock and asking for consent.

use super::{
    Gathered, gather, lacking_privileges, prechecks, preview::Preview, shell_parts, undo,
    unimported::refuse_unimported,
};
use crate::{
    engine::{Job, LockedRun, Purpose, Session, Sources, evidence::tell},
    error::Result,
    event::Step,
    model::stored::ProjectState,
    plan::{
        Plan, PlanInput, ScriptEntry, ScriptStep, Task, background, history::PatchHistory, undo::UndoInput,
    },
    script::Script,
};

/// A plan that nothing refuses, with all that applying it needs.
pub struct Prepared {
    pub plan: Plan,
    /// The steps that will or may do something, as people see them.
    pub outline: Vec<Step>,
    pub history: PatchHistory,
    pub undo: UndoInput,
    /// The project's stored state, and what it becomes once the plan is under way.
    pub stored_project: ProjectState,
    pub project: Option<ProjectState>,
}

impl Prepared {
    /// The total for the progress bar. A repair counts even while it is not known to have work.
    pub fn steps_to_consider(&self) -> usize {
        self.outline.len() + self.plan.scripts().filter_map(ScriptStep::repair).count()
    }
}

/// Reads the state and makes the plan. This happens under the lock, so a run that had to wait plans from what
/// the other run left.
pub async fn prepare(
    run: &mut LockedRun,
    sources: &Sources,
    job: &Job<'_>,
    planner: impl Fn(&PlanInput) -> Result<Plan>,
) -> Result<Prepared> {
    let (mut gathered, mut plan) = read_and_plan(&mut run.session, sources, job, &planner).await?;
    if background::needs_queue(&gathered.input, &plan) && run.take_over_queue().await? {
        // The runner may have come further in the meantime.
        (gathered, plan) = read_and_plan(&mut run.session, sources, job, &planner).await?;
    }
    let Gathered { input, checkout, snapshot } = gathered;
    run.start_from(&input.entries, &snapshot, checkout.head.clone())?;
    let session = &mut run.session;
    if !job.dry_run {
        start_workers(session, &plan)?;
        shell_parts::require(session, &plan).await?;
        prechecks::run(session, &plan).await?;
    }
    plan.warnings.iter().for_each(|warning| session.context.warn(warning));

    let outline = outline(session, &plan, &input.history, job.dry_run).await?;
    session.workers.expect(plan.scripts().filter_map(call_of));
    if !outline.is_empty()
        && let Some(lacking) = lacking_privileges(session, &plan).await
    {
        session.context.warn(format!("this user lacks privileges that the plan needs: {lacking}"));
    }

    let project = (job.is_deploy || plan.accepts_checkout).then(|| {
        let managed = job.files.indexed_collections();
        let mut project =
            checkout.deployed(session.context.settings.project.as_ref(), &input, &plan, &managed);
        project.failed_run.take_if(|_| !outline.is_empty() && job.is_deploy);
        project
    });
    Ok(Prepared {
        plan,
        outline,
        history: input.history,
        undo: input.undo,
        stored_project: snapshot.project,
        project,
    })
}

async fn read_and_plan(
    session: &mut Session,
    sources: &Sources,
    job: &Job<'_>,
    planner: &impl Fn(&PlanInput) -> Result<Plan>,
) -> Result<(Gathered, Plan)> {
    let mut gathered = Box::pin(gather(session, sources, job)).await?;
    gathered.snapshot.newer_format.clone().map_or(Ok(()), Err)?;
    let input = &mut gathered.input;
    if let Some(command) = job.undo {
        input.undo = undo::read(session, input, command).await?;
    }
    // Even `--retry` must not take an unfinished undo for a `down()` to run again.
    let is_half_undone =
        |entry: &&ScriptEntry| entry.unfinished.as_ref().is_some_and(|last| last.attempt.undoes.is_some());
    if let Some(entry) = input.entries.iter().find(is_half_undone).filter(|_| job.is_deploy) {
        return Err(entry.unsettled_error());
    }

    let mut plan = planner(input)?;
    refuse_unimported(session, &plan).await?;
    if let Some(limit) = plan.count_first {
        input.degraded = Some(Preview::first_repairs(session, &plan, input.history.clone(), limit).await?);
        plan = planner(input)?;
    }
    Ok((gathered, plan))
}

/// Starts the workers early, so that they boot during the steps before their first script, and a missing
/// program is reported before an index changes.
fn start_workers(session: &mut Session, plan: &Plan) -> Result<()> {
    let mut kinds: Vec<_> =
        plan.scripts().filter(|step| step.runs_a_script()).map(|step| step.id.kind()).collect();
    kinds.dedup();
    kinds.into_iter().try_for_each(|kind| session.workers.start_host(kind))
}

/// The plan's steps as people see them. For a dry run or a prompt, the steps that depend on the data are
/// judged on the data as it is now.
async fn outline(
    session: &mut Session,
    plan: &Plan,
    history: &PatchHistory,
    dry_run: bool,
) -> Result<Vec<Step>> {
    let unjudged = Preview::default().outline(plan);
    let will_ask = session.context.settings.protected && session.context.confirm.is_some();
    let is_shown = dry_run || (will_ask && unjudged.iter().any(|step| step.destructive));
    if !is_shown {
        return Ok(unjudged);
    }
    let preview = Preview::take(session, plan, history.clone(), usize::MAX).await?;
    // A real run reports each verdict at the step's turn instead.
    for (id, verdict) in preview.verdicts.iter().filter(|_| dry_run) {
        tell(session, id, verdict);
    }
    Ok(preview.outline(plan))
}

/// The first call that a step makes, so that the worker gets the scripts in batches.
fn call_of(step: &ScriptStep) -> Option<(Script, Purpose)> {
    match &step.task {
        Task::Apply(script, _) if step.repair().is_some() => Some((script.clone(), Purpose::Test)),
        Task::Apply(script, _) => Some((script.clone(), Purpose::Apply)),
        Task::Revert { script, .. } => Some((script.clone(), Purpose::Revert)),
        _ => None,
    }
}
