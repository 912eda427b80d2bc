//! A command that writes, from the lock to the report.

use super::{Invocation, Job, LockedRun, Observer, Sources, apply::apply, prepare::prepare};
use crate::{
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
    let phases = async {
        let prepared = Box::pin(prepare(&mut run, sources, &job, planner)).await?;
        observer.planned(&prepared.plan);
        run.reporter.report.waiting = prepared.plan.waiting.clone();
        run.ask_consent(&prepared.outline, prepared.steps_to_consider()).await?;
        if job.dry_run {
            return Ok(());
        }
        Box::pin(apply(&mut run, &job, prepared, observer)).await
    };
    let outcome = phases.await;
    Box::pin(run.finish(outcome)).await
}
