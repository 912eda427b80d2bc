//! Collects the evidence for one step, the cheap kinds first, and only as long as the step may still run.

use super::queries::{first_proved, without_trial};
use crate::{
    engine::{Session, trial},
    error::Result,
    model::ScriptId,
    plan::{Evidence, ScriptStep, StopCheck, Task, Verdict, hazards, history::PatchHistory},
    script::{Export, Script},
};

/// Adds what queries can tell to `counted`, which has the result of the step's `test()` if that has run. This
/// writes nothing at all, so a preview and `status` can use it.
pub async fn by_queries(
    session: &Session,
    history: &PatchHistory,
    step: &ScriptStep,
    counted: Evidence,
) -> Result<Evidence> {
    let mut evidence = counted;
    if !evidence.may_have_work() {
        return Ok(evidence);
    }
    if let (Task::Apply(script, _), Some(_)) = (&step.task, step.guard) {
        evidence.hazard = first_proved(session, hazards::against_repair(history, &step.id)).await?;
        if evidence.hazard.is_none() && history.is_applied(&step.id) {
            match trial::way_outside(session, script, &[Export::Test, Export::Up]) {
                Some(cause) => {
                    evidence.hazard = without_trial(session, history, &step.id, step.extent, &cause).await?
                }
                None => evidence.awaits_trial = true,
            }
        }
    }
    if evidence.hazard.is_none() {
        evidence.objection = first_proved(session, hazards::against_first_run(history, step)).await?;
    }
    Ok(evidence)
}

/// Completes the evidence of the queries by running `script`, which is the code whose `up()` is to run, on copies.
pub async fn by_trials(
    session: &mut Session,
    history: &PatchHistory,
    step: &ScriptStep,
    script: &Script,
    queried: Evidence,
) -> Result<Evidence> {
    let mut evidence = queried;
    if evidence.awaits_trial {
        evidence.hazard = trial::repair::judge(session, history, script, step.extent).await?;
    }
    if step.stop_checks.contains(&StopCheck::Stranding)
        && evidence.may_have_work()
        && evidence.hazard.is_none()
        && evidence.objection.is_none()
    {
        evidence.objection = trial::repair::judge_first_run(session, history, script).await?;
    }
    Ok(evidence)
}

/// Tells the user that a patch does not run. A verdict with advice is a warning, and any other is a note.
pub fn tell(session: &Session, id: &ScriptId, verdict: &Verdict) {
    let (sentence, more) = (verdict.sentence(id), format!("(see `miri explain {}`)", verdict.word()));
    match &verdict.advice {
        Some(advice) => session.context.warn(format!("{sentence}; {advice} {more}")),
        None => session.context.note(format!("{sentence} {more}")),
    }
}
