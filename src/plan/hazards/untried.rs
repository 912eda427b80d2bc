//! A repair that cannot be tried on copies, while later patches work on its fields.

use crate::{
    model::ScriptId,
    plan::{
        Rule, Verdict, declare_supersedes,
        history::{LaterPatch, PatchHistory},
    },
};

/// Judges a repair that a trial could not take through `later_patches`, because of `cause`. The repair may
/// run only if those patches leave its fields alone.
pub fn against_repair(
    history: &PatchHistory,
    id: &ScriptId,
    later_patches: &[LaterPatch],
    cause: &str,
) -> Option<Verdict> {
    let own = history.footprint(id);
    later_patches.iter().filter(|later| !later.is_declared).find_map(|later| {
        let why = format!("miri cannot try it, since {cause}, and {} {}", later.id, later.may_disturb(&own)?);
        Some(Verdict::held(Rule::Untried, why).advising(declare_supersedes(id, &later.id)))
    })
}
