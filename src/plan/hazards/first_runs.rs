//! The list of hazards that stop a run at the turn of a new or an edited `up()`.

use super::{old_version, stranding, taken_input};
use crate::plan::{Hazard, ScriptStep, StopCheck, history::PatchHistory};

pub fn against_first_run(history: &PatchHistory, step: &ScriptStep) -> Vec<Hazard> {
    let each = step.stop_checks.iter().flat_map(|check| match check {
        StopCheck::Stranding => stranding::against_first_run(history, &step.id),
        StopCheck::TakenInput => taken_input::against_first_run(history, &step.id),
        StopCheck::HeldRepair(reader) => {
            old_version::against_first_run(history, reader).into_iter().collect()
        }
    });
    each.collect()
}
