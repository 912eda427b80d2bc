//! Keeps track of the constraints that are loosened at each point of a plan.

use super::{Plan, PlanStep};
use crate::{definitions::selection::Lapse, error::Error};

/// Adds the lapses that `step` begins. They count from its start, since a step that fails may have made its change.
pub fn begin(open: &mut Vec<Lapse>, step: &PlanStep) {
    if let PlanStep::Loosen { lapses, .. } = step {
        open.retain(|lapse| !lapses.contains(lapse));
        open.extend(lapses.iter().cloned());
    }
}

/// Removes the lapses that are over once `step` is done.
pub fn end(open: &mut Vec<Lapse>, step: &PlanStep) {
    if let PlanStep::Recheck { part, limits, .. } = step
        && !limits.only_adds
    {
        open.retain(|lapse| !(part.covers(&lapse.ends_with) && limits.selection.includes(&lapse.ends_with)));
    }
}

/// The lapses that outlast the whole plan, given those that were `open` before it.
pub fn left_by(plan: &Plan, mut open: Vec<Lapse>) -> Vec<Lapse> {
    for step in &plan.steps {
        begin(&mut open, step);
        end(&mut open, step);
    }
    open
}

/// Makes the error of a run that stops say which constraints are off.
pub fn with_lapses(error: Error, open: &[Lapse]) -> Error {
    let way_on = (!open.is_empty()).then(|| "the next complete `miri sync` restores the constraints, and so does an undo of the runs that loosened them".to_owned());
    error.with_details(open.iter().map(|lapse| format!("for now, {}", lapse.what)).chain(way_on))
}
