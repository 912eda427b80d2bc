//! Decides a plan's steps on the data as it is now, for people who read them before they run.

use std::collections::{HashMap, HashSet};

use crate::plan::When;
use crate::{
    engine::{Purpose, Session, evidence},
    error::Result,
    event::Step,
    model::ScriptId,
    plan::{Decision, Evidence, Plan, ScriptStep, Task, Verdict, decide, history::PatchHistory},
};

/// What the steps of a plan would do on the data as it is now.
#[derive(Default)]
pub struct Preview {
    /// The repairs that would run, each with the result of its `test()`.
    repairs: HashMap<ScriptId, u64>,
    /// The repairs that have nothing to do now, each with an earlier step that may change that.
    given_work_by: HashMap<ScriptId, ScriptId>,
    skipped: HashSet<ScriptId>,
    only_recorded: HashSet<ScriptId>,
    awaiting_trial: HashSet<ScriptId>,
    /// Why the patches that have work now will not run.
    pub verdicts: Vec<(ScriptId, Verdict)>,
}

impl Preview {
    /// The first `limit` repairs of the plan that have work to do.
    pub async fn first_repairs(
        session: &mut Session,
        plan: &Plan,
        history: PatchHistory,
        limit: usize,
    ) -> Result<HashSet<ScriptId>> {
        Ok(Self::take(session, plan, history, limit).await?.repairs.into_keys().collect())
    }

    /// Decides the steps in order, and stops once it has found `most_repairs` repairs with work to do.
    pub async fn take(
        session: &mut Session,
        plan: &Plan,
        mut history: PatchHistory,
        most_repairs: usize,
    ) -> Result<Self> {
        let (mut preview, mut running) = (Self::default(), vec![]);
        session.workers.expect(
            plan.scripts().filter_map(ScriptStep::repair).map(|script| (script.clone(), Purpose::Test)),
        );
        for step in plan.scripts() {
            if preview.repairs.len() >= most_repairs {
                break;
            }
            let mut found = Evidence::default();
            // An unguarded test may well throw until the steps before it have run.
            if let Task::Apply(script, _) = &step.task
                && step.needs_count()
                && step.guard.is_some()
            {
                found.remaining = Some(session.remaining(script).await??);
            }
            let has_none = found.remaining == Some(0);
            let cause =
                running.iter().rfind(|earlier| has_none && history.may_give_work(earlier, &step.id)).cloned();
            found.may_get_work = cause.is_some();
            let found = evidence::by_queries(session, &history, step, found).await?;
            let mut decision = decide(step, &found);
            // A patch that has no work will only be recorded, whatever speaks against its `up()`.
            if let (Decision::Refuse(_), Task::Apply(script, When::Needed), None) =
                (&decision, &step.task, found.remaining)
                && running.iter().all(|earlier| !history.may_give_work(earlier, &step.id))
                && session.remaining(script).await?.is_ok_and(|count| count == 0)
            {
                decision = Decision::Run;
            }

            if matches!(step.task, Task::Apply(..)) {
                decision.note_in(&mut history, &step.id);
            }
            preview.verdicts.extend(
                decision
                    .verdict()
                    .filter(|_| cause.is_none())
                    .map(|verdict| (step.id.clone(), verdict.clone())),
            );
            match decision {
                Decision::Refuse(verdict) => return Err(verdict.refusal(&step.id)),
                Decision::Skip(_) => drop(preview.skipped.insert(step.id.clone())),
                Decision::RecordOnly(_) => drop(preview.only_recorded.insert(step.id.clone())),
                Decision::NothingToDo => {}
                Decision::Run => {
                    preview.note_running(step, &found, cause);
                    running.extend(
                        (found.may_have_work() && matches!(step.task, Task::Apply(..)))
                            .then(|| step.id.clone()),
                    );
                    history.follow(step, None);
                }
            }
        }
        Ok(preview)
    }

    fn note_running(&mut self, step: &ScriptStep, evidence: &Evidence, cause: Option<ScriptId>) {
        self.awaiting_trial.extend(evidence.awaits_trial.then(|| step.id.clone()));
        match (step.repair(), cause, evidence.remaining) {
            (Some(_), Some(cause), _) => drop(self.given_work_by.insert(step.id.clone(), cause)),
            (Some(_), None, Some(count)) => drop(self.repairs.insert(step.id.clone(), count)),
            _ => {}
        }
    }

    /// The steps that will or may do something.
    pub fn outline(&self, plan: &Plan) -> Vec<Step> {
        plan.outline(|step| {
            let outlined = self.outline_of(step)?;
            Some(Step {
                tried_first: outlined.tried_first || self.awaiting_trial.contains(&step.id),
                ..outlined
            })
        })
    }

    fn outline_of(&self, step: &ScriptStep) -> Option<Step> {
        match (step.repair(), self.given_work_by.get(&step.id)) {
            _ if step.guard.is_some() && self.only_recorded.contains(&step.id) => {
                Some(step.only_recorded().outline())
            }
            _ if step.guard.is_some() && self.skipped.contains(&step.id) => None,
            (Some(_), Some(cause)) => Some(Step {
                uncertain: true,
                reason: format!("only if {cause} gives it work"),
                ..step.outline()
            }),
            (Some(_), None) => Some(Step { before: Some(*self.repairs.get(&step.id)?), ..step.outline() }),
            (None, _) => Some(step.outline()),
        }
    }
}
