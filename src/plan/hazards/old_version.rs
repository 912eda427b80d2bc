//! An `afterDeploy` patch that takes a field away while the old version of the application has left values in it.
//! The applied patches that read the field are repaired first, which carries those values over.

use crate::{
    model::{Kind, ScriptId, footprint::may_share},
    plan::{
        Hazard, Rule, Verdict,
        history::{Member, PatchHistory, overlap::pairs},
    },
    script::Script,
};

/// The patches to repair before the patch `id` runs, in their order.
pub fn readers<'a>(history: &'a PatchHistory, id: &ScriptId) -> Vec<&'a Script> {
    let is_marked = |own: &&Member| own.script.as_ref().is_some_and(Script::is_after_deploy);
    let Some(own) = history.member(id).map(|(_, own)| own).filter(is_marked) else { return vec![] };
    let reads_what_goes = |other: &Member| {
        pairs(&other.up_as_seen(), &own.code.up).any(|(reader, taker)| {
            let is_emptied = taker.removes_collection() || taker.rebuilds_documents();
            reader.may_meet(taker) && (is_emptied || may_share(&reader.reads, &taker.removed_fields()))
        })
    };
    let is_repairable = |other: &Member| {
        let is_as_applied = other.has_file && !other.is_changed && !other.is_skipped;
        other.id.kind() == Kind::Patch && is_as_applied && !history.is_never_repaired(other)
    };
    let applied = history.applied().map(|(_, other, _)| other).filter(|other| other.id != *id);
    let found = applied.filter(|other| reads_what_goes(other) && is_repairable(other));
    found.filter_map(|other| other.script.as_ref()).filter(|script| script.replaces.is_empty()).collect()
}

pub fn against_first_run(history: &PatchHistory, reader: &ScriptId) -> Option<Hazard> {
    let cause = history.member(reader)?.1.held_because.as_ref()?;
    let why =
        format!("it would take away what {reader} reads, and the repair of that patch is held: {cause}");
    let advice = format!("first settle that repair, as the warning about {reader} says");
    let verdict = Verdict::held(Rule::AwaitsRepair, why).advising(advice);
    Some(Verdict { stops_the_run: true, ..verdict }.given(None))
}
