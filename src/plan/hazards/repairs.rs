//! The list of hazards that a patch must pass before its `up()` runs again.

use super::{documents_ahead, queued_patch, replaced_collection, reused_names, stranding, taken_fields};
use crate::{
    model::ScriptId,
    plan::{Hazard, Rule, Verdict, declare_supersedes, history::PatchHistory},
};

/// The hazards that the declarations and the footprints show for a repair, the most certain first.
pub fn against_repair(history: &PatchHistory, id: &ScriptId) -> Vec<Hazard> {
    let Some((_, own)) = history.member(id) else { return vec![] };
    let mut all = Vec::from_iter(history.declared(id).map(|verdict| verdict.given(None)));
    all.extend(own.applied.as_ref().and_then(|_| queued_patch::against_repair(history, id)));
    for (later, applied) in history.undeclared(id) {
        let advice = (!applied.is_readable()).then(|| declare_supersedes(id, &later.id));
        let found =
            [reused_names::against_repair(own, applied), taken_fields::against_repair(history, own, later)];
        all.extend(found.into_iter().flatten().map(|(why, proof)| {
            let verdict = Verdict::superseded(Rule::Known, Some(&later.id), format!("{} {why}", later.id));
            verdict.advising(advice.clone()).given(proof)
        }));
    }
    all.extend(history.remembered(id).map(|verdict| verdict.given(None)));
    all.extend(replaced_collection::against_repair(own));
    all.extend(documents_ahead::against_patch(history, id));
    if own.applied.is_some() {
        all.extend(stranding::against_repair(history, id));
    }
    all
}
