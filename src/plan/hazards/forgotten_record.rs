//! A record whose deletion would let an earlier patch be repaired over the values that its patch has migrated.

use super::{reused_names::reused_by, taken_fields::describe};
use crate::{
    model::{Kind, ScriptId},
    plan::history::{PatchHistory, overlap::pairs},
};

/// The applied patches whose repair may be prevented only by the record of `id`.
pub fn shielded_by<'a>(history: &'a PatchHistory, id: &ScriptId) -> Vec<&'a ScriptId> {
    let Some((own, later)) = history.member(id).and_then(|(own, later)| Some((own, later.applied.as_ref()?)))
    else {
        return vec![];
    };
    let earlier = history.applied().filter(|(position, member, applied)| {
        let is_retired = member.declaring.as_ref().is_some_and(|script| script.retired);
        (*position < own || applied.rank < later.rank) && member.id.kind() == Kind::Patch && !is_retired
    });
    let harmed = earlier.filter(|(_, member, _)| {
        pairs(&member.code.up, &later.ran.up).any(|(up, taker)| describe(id, up, taker, false).is_some())
            || reused_by(&member.code.up, &later.ran.up).is_some()
    });
    harmed.map(|(_, member, _)| &member.id).collect()
}
