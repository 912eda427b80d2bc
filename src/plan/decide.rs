//! Decides a step from the evidence at its turn. The run, the preview and `status` share this decision.

use super::{
    Guard, ScriptStep, Verdict,
    history::{Backlog, PatchHistory},
};
use crate::model::ScriptId;

/// What the database says about one step.
#[derive(Default)]
pub struct Evidence {
    /// The result of the patch's `test()`, if that has run.
    pub remaining: Option<u64>,
    /// In a preview: an earlier step of the plan may give the patch work that its `test()` does not count yet.
    pub may_get_work: bool,
    /// The verdict of the first hazard that the documents confirm.
    pub hazard: Option<Verdict>,
    /// The verdict of the first of the step's `stop_checks` that the data confirms.
    pub objection: Option<Verdict>,
    /// No query has found a hazard, so a trial on copies has to decide.
    pub awaits_trial: bool,
}

/// What happens to a step when its turn comes.
pub enum Decision {
    Run,
    /// The patch is applied, and no document waits for it.
    NothingToDo,
    /// The patch's `up()` must not run, and the plan goes on without it.
    Skip(Verdict),
    /// The patch's `up()` must not run, but its code is stored so that it does not stay pending.
    RecordOnly(Verdict),
    /// The whole run stops here.
    Refuse(Verdict),
}

impl Evidence {
    pub fn may_have_work(&self) -> bool {
        self.remaining != Some(0) || self.may_get_work
    }
}

impl Decision {
    pub fn verdict(&self) -> Option<&Verdict> {
        match self {
            Self::Skip(verdict) | Self::RecordOnly(verdict) | Self::Refuse(verdict) => Some(verdict),
            Self::Run | Self::NothingToDo => None,
        }
    }

    /// Tells `history` whether documents may still wait for the patch `id`, which the later steps must know.
    pub fn note_in(&self, history: &mut PatchHistory, id: &ScriptId) {
        // A patch that is still pending has migrated nothing, so what it is going to supersede is only held.
        let is_for_good = |verdict: &Verdict| {
            verdict.is_superseded && verdict.by.as_ref().is_none_or(|later| history.is_applied(later))
        };
        let held_because =
            self.verdict().filter(|verdict| !is_for_good(verdict)).map(|verdict| verdict.why.clone());
        let backlog = if self.verdict().is_some() { Backlog::Skipped } else { Backlog::Settled };
        history.note_backlog(id, backlog, held_because);
    }
}

pub fn decide(step: &ScriptStep, evidence: &Evidence) -> Decision {
    if !evidence.may_have_work() {
        // A new patch with nothing to do goes on, since it has yet to be recorded.
        return if step.repair().is_some() { Decision::NothingToDo } else { Decision::Run };
    }
    match (step.guard, evidence.hazard.clone()) {
        (Some(_), Some(verdict)) if verdict.stops_the_run => Decision::Refuse(verdict),
        (Some(Guard::Refuse), Some(verdict)) => Decision::Refuse(verdict),
        (Some(Guard::Record), Some(verdict)) => Decision::RecordOnly(verdict),
        (Some(Guard::Skip), Some(verdict)) => Decision::Skip(verdict),
        _ => evidence.objection.clone().map_or(Decision::Run, Decision::Refuse),
    }
}
