//! `miri background run`: takes the queue's lock and runs what is queued, again and again until nothing is left.

use std::time::Duration;

use super::Shift;
use crate::{
    engine::{
        Invocation, Job, LockedRun, ReadOptions, Session, Sources, execute::plan_and_apply,
        prepare::StateSnapshot,
    },
    error::Result,
    event::{Report, Step},
    plan::background,
    state::{Lane, background as shared, journal},
};

const POLL: Duration = Duration::from_millis(250);

pub async fn work_through_queue(invocation: &Invocation, shift: Shift, dry_run: bool) -> Result<Report> {
    let (sources, job) = (Sources::none(&invocation.context), Job { dry_run, ..Job::default() });
    let mut run = Box::pin(LockedRun::connect(invocation, &sources, &job)).await?;
    run.session.shift = Some(shift);
    let rounds = async {
        if dry_run {
            return plan_and_apply(&mut run, &sources, &job, &mut (), background::run_all).await;
        }
        // A deploy may queue more in the meantime, or take the queue over for a while.
        while wait_for_work(&run.session, shift).await? {
            run.lock(Lane::Background).await?;
            let outcome = plan_and_apply(&mut run, &sources, &job, &mut (), background::run_all).await;
            let has_yielded = run.session.workers.has_yielded;
            let outcome = run.unlock(outcome).await;
            run.session.workers.start_afresh().await;
            if !has_yielded {
                outcome?;
            }
        }
        let report = &mut run.reporter.report;
        report.queued = left_in_queue(&run.session, &sources).await?;
        match report.queued.is_empty() && !report.steps.is_empty() {
            true => shared::forget_rate(&run.session.store).await,
            false => Ok(()),
        }
    };
    let outcome = Box::pin(rounds).await;
    Box::pin(run.finish(outcome)).await
}

/// Waits while the queue is paused, or a deploy needs it. Returns false once it is empty, or the time is up.
async fn wait_for_work(Session { context, store, .. }: &Session, shift: Shift) -> Result<bool> {
    let mut told = "";
    let waiting = async {
        while !shift.is_over() {
            let (orders, has_work) = tokio::try_join!(shared::orders(store), journal::has_queue(store))?;
            let why = match orders {
                shared::Orders { deploy_needs_queue: true, .. } => {
                    "waiting for a deploy that needs the queue"
                }
                _ if !has_work => return Ok(false),
                _ if orders.pace.is_paused => "paused; waiting for `miri background resume`",
                _ => return Ok(true),
            };
            if std::mem::replace(&mut told, why) != why {
                context.note(why);
            }
            tokio::time::sleep(POLL).await;
        }
        Ok(false)
    };
    context.stop.or(waiting).await
}

async fn left_in_queue(session: &Session, sources: &Sources) -> Result<Vec<Step>> {
    let entries = StateSnapshot::take(session, sources, ReadOptions::default()).await?.entries;
    Ok(background::in_queue(&entries).into_iter().map(background::outline).collect())
}
