//! A plan's steps as people see them before they run.

use std::collections::{HashMap, HashSet};

use super::{
    Purpose, Session,
    evidence::{self, Outlook},
};
use crate::{
    error::Result,
    event,
    plan::{
        Guard, NEW, Plan, ScriptStep, Task, When,
        lineage::{Fate, Lineage},
    },
    project::ScriptId,
};

/// What the data now says of the steps that only it decides.
#[derive(Default)]
pub struct Foresight {
    /// The repairs that would run, with their `test()`.
    pub degraded: HashMap<ScriptId, u64>,
    /// The repairs that have nothing to do now, each with an earlier step that may change that.
    set_off_by: HashMap<ScriptId, ScriptId>,
    barred: HashSet<ScriptId>,
    to_be_tried: HashSet<ScriptId>,
}

impl Foresight {
    /// Stops looking once it has found `limit` repairs.
    pub async fn take(
        session: &mut Session,
        plan: &Plan,
        mut lineage: Lineage,
        limit: usize,
        tells: bool,
    ) -> Result<Self> {
        let (mut found, mut running) = (Self::default(), vec![]);
        session.scripts.expect(
            plan.scripts().filter_map(ScriptStep::repair).map(|script| (script.clone(), Purpose::Test)),
        );
        for step in plan.scripts() {
            if found.degraded.len() >= limit {
                break;
            }
            let count = match &step.task {
                Task::Apply(script, When::Degraded | When::Needed) if step.guard.is_some() => {
                    Some(session.scripts.remaining(script).await??)
                }
                _ => None,
            };
            let cause =
                running.iter().rfind(|earlier| count == Some(0) && lineage.may_set_off(earlier, &step.id));
            let has_work = count != Some(0) || cause.is_some();
            let outlook = match (&step.task, step.guard.filter(|_| has_work)) {
                (Task::Apply(script, _), Some(_)) => {
                    evidence::outlook(session, &lineage, script, step.extent).await?
                }
                _ => Outlook::MayRun,
            };
            if let Outlook::MustNotRun(verdict) = &outlook {
                match () {
                    _ if step.guard == Some(Guard::Refuse) || verdict.stops_the_run => {
                        return Err(verdict.refusal(&step.id));
                    }
                    _ if tells && cause.is_none() => evidence::tell(session, &step.id, verdict),
                    _ => {}
                }
                lineage.note_fate(&step.id, Fate::Skipped);
                found.barred.insert(step.id.clone());
                continue;
            }
            if step.spares_stranded
                && let Some(verdict) =
                    evidence::first_proved(session, lineage.first_run_strandings(&step.id)).await?
            {
                return Err(verdict.refusal(&step.id));
            }
            if matches!(step.task, Task::Apply(..)) {
                lineage.note_fate(&step.id, Fate::Settled);
            }
            found.to_be_tried.extend(matches!(outlook, Outlook::WillBeTried).then(|| step.id.clone()));
            match (step.repair(), cause, count) {
                (Some(_), Some(cause), _) => drop(found.set_off_by.insert(step.id.clone(), cause.clone())),
                (Some(_), _, Some(count @ 1..)) => drop(found.degraded.insert(step.id.clone(), count)),
                _ => {}
            }
            running.extend((has_work && matches!(step.task, Task::Apply(..))).then(|| step.id.clone()));
            lineage.follow(step, None);
        }
        Ok(found)
    }

    /// The steps that will or may do something.
    pub fn outline(&self, plan: &Plan) -> Vec<event::Step> {
        plan.outline(|step| {
            let outlined = self.outline_of(step)?;
            Some(event::Step {
                tried_first: outlined.tried_first || self.to_be_tried.contains(&step.id),
                ..outlined
            })
        })
    }

    fn outline_of(&self, step: &ScriptStep) -> Option<event::Step> {
        match (step.guard, step.repair(), self.set_off_by.get(&step.id)) {
            (Some(Guard::Record), ..) if self.barred.contains(&step.id) => {
                Some(only_recorded(step).outline())
            }
            (Some(_), ..) if self.barred.contains(&step.id) => None,
            (_, Some(_), Some(cause)) => Some(event::Step {
                uncertain: true,
                reason: format!("only if {cause} gives it work"),
                ..step.outline()
            }),
            (_, Some(_), None) => {
                Some(event::Step { before: Some(*self.degraded.get(&step.id)?), ..step.outline() })
            }
            _ => Some(step.outline()),
        }
    }
}

/// What becomes of a step whose `up()` must not run, and which must not stay pending either.
pub fn only_recorded(step: &ScriptStep) -> ScriptStep {
    let task = match &step.task {
        Task::Apply(script, _) if step.reason == NEW => Task::Record(script.clone()),
        Task::Apply(script, _) => Task::Refresh(script.clone()),
        other => other.clone(),
    };
    ScriptStep::new(&step.id, task, format!("{}; up() must not run", step.reason))
}
