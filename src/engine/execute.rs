//! A command that writes, from the lock to the report.

use super::{Invocation, Job, LockedRun, Observer, Sources, apply::apply, prepare::prepare};
use crate::{
    catalog::search,
    error::Result,
    event::Report,
    plan::{Plan, PlanInput},
};

pub async fn execute(
    invocation: &Invocation,
    sources: &Sources,
    job: Job<'_>,
    observer: &mut impl Observer,
    planner: impl Fn(&PlanInput) -> Result<Plan>,
) -> Result<Report> {
    // Each phase is boxed, since together their futures would overflow a 2 MB stack in an unoptimized build.
    let mut run = Box::pin(LockedRun::begin(invocation, sources, &job)).await?;
    let outcome = Box::pin(plan_and_apply(&mut run, sources, &job, observer, planner)).await;
    let mut outcome = Box::pin(run.unlock(outcome)).await;
    // A build may take hours, in which other deploys must be able to go out.
    if outcome.is_ok() && job.waits_for_search && !job.dry_run {
        let built = search::until_ready(run.session.catalog(), &job.files.search, &run.reporter.report.steps);
        outcome = Box::pin(run.session.context.stop.or(built)).await;
    }
    Box::pin(run.finish(outcome)).await
}

/// Takes a run that holds its lock through the three phases.
pub(super) async fn plan_and_apply(
    run: &mut LockedRun,
    sources: &Sources,
    job: &Job<'_>,
    observer: &mut impl Observer,
    planner: impl Fn(&PlanInput) -> Result<Plan>,
) -> Result<()> {
    let prepared = Box::pin(prepare(run, sources, job, planner)).await?;
    observer.planned(&prepared.plan);
    let report = &mut run.reporter.report;
    (report.waiting, report.queued) = (prepared.plan.waiting.clone(), prepared.plan.queued.clone());
    run.ask_consent(&prepared.outline, prepared.steps_to_consider()).await?;
    if job.dry_run {
        return Ok(());
    }
    Box::pin(apply(run, job, prepared, observer)).await
}
