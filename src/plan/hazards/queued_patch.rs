//! A repair on the fields of a background patch that has not ended. The two would write to the same documents at once.

use crate::{
    model::ScriptId,
    plan::{Hazard, Rule, Verdict, background::must_follow, history::PatchHistory},
};

pub fn against_repair(history: &PatchHistory, id: &ScriptId) -> Option<Hazard> {
    let without_ids = |id: &ScriptId| {
        let mut footprint = history.footprint(id);
        footprint.0.iter_mut().for_each(|touch| _ = touch.reads.remove("_id"));
        footprint
    };
    let mut queued = history.members.iter().filter(|member| member.is_queued && member.id != *id);
    let patch = queued.find(|member| must_follow(&without_ids(&member.id), &without_ids(id)))?;
    let why = format!("{} works on its fields in the background, and has not ended", patch.id);
    Some(Verdict::held(Rule::AwaitsQueue, why).given(None))
}
