//! Tries the reverts and the retries of a plan on copies, before its first step touches anything.

use crate::{
    engine::{Session, trial},
    error::{Error, Result},
    plan::{Plan, Precheck, Task},
};

pub async fn run(session: &mut Session, plan: &Plan) -> Result<()> {
    let (mut reverted, mut refusals) = (vec![], vec![]);
    for step in plan.scripts() {
        match (&step.task, step.precheck.as_deref()) {
            (Task::Revert { script, .. }, Some(Precheck::CanBeRedone { later, pending, refusal })) => {
                let mut why = match later.is_empty() {
                    true => trial::revert::judge_unmigrated(session, script, &reverted).await?,
                    false => trial::revert::judge(session, script, &reverted, later).await?,
                };
                if why.is_none() && !pending.is_empty() {
                    why = trial::revert::judge_before(session, script, pending).await?;
                }
                refusals.extend(why.map(|why| refusal.clone().because(&why)));
            }
            (Task::Apply(script, _), Some(Precheck::CanBeRetried { failed, refusal })) => {
                if let Some(why) = trial::retry::judge(session, script, failed.as_deref()).await? {
                    return Err(refusal.clone().because(&why));
                }
            }
            _ => {}
        }
        if let Task::Revert { script, then_up: false } = &step.task {
            reverted.push(script);
        }
    }
    Error::gather(refusals)
}
