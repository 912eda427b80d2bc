//! A new patch that was written for data which an applied patch has changed since, as after a late merge.

use super::{reused_names::reused_by, taken_fields::describe, unsafe_revert::destroys_only_copy};
use crate::{
    model::{
        ScriptId,
        footprint::{CollectionUse, Footprint},
    },
    plan::history::{PatchHistory, overlap::pairs},
};

/// Says which later patch has removed data that the unapplied patch `id` reads, if one has.
pub fn taken_before(history: &PatchHistory, id: &ScriptId) -> Option<String> {
    let own = history.member(id)?.1;
    let inferred = history.undeclared(id).find_map(|(later, applied)| {
        let mut all = pairs(&own.code.test, &applied.ran.up).chain(pairs(&own.code.up, &applied.ran.up));
        all.find_map(|(reader, taker)| {
            let reading = CollectionUse {
                reads: reader.reads.clone(),
                ids: reader.ids.clone(),
                at: reader.at.clone(),
                ..CollectionUse::default()
            };
            describe(&later.id, &reading, taker, false).filter(|_| !reader.removes_collection())
        })
        .or_else(|| {
            // A patch of another group may well mean to clear the field, so only what has no other copy counts.
            let (up, work) = (&own.code.up, &applied.ran.up);
            Some(format!(
                "{} {}",
                later.id,
                reused_by(up, work).and(destroys_only_copy(&Footprint::default(), up, work))?
            ))
        })
    });
    history.declared(id).filter(|verdict| verdict.by.is_some()).map(|verdict| verdict.why).or(inferred)
}
