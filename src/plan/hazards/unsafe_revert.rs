//! A `down()` that would take back more than its `up()` did, because of what other patches have done since.

use super::{
    reused_names::{reuse, reused_by},
    taken_fields::describe,
};
use crate::{
    model::{
        Kind, ScriptId,
        footprint::{ANY, CollectionUse, Effect, Fields, Footprint, may_share, overlap, shared},
    },
    plan::history::{
        LaterPatch, PatchHistory,
        overlap::{named, pairs},
    },
    script::Script,
};

/// Describes what later patches have removed that the `down()` and a new `up()` of `id` would need.
pub fn taken_by_later_patches(history: &PatchHistory, id: &ScriptId) -> Vec<String> {
    let Some((own, applied)) = history.member(id).and_then(|(_, own)| Some((own, own.applied.as_ref()?)))
    else {
        return vec![];
    };
    // The two footprints stay separate, or a field that `up` sets and `down` unsets would look temporary.
    let halves = [&applied.ran.up, &applied.ran.down];
    let mut all = Vec::from_iter(
        history.declared(id).filter(|verdict| verdict.by.is_some()).map(|verdict| verdict.why),
    );
    for (later, theirs) in history.undeclared(id) {
        // Where names are computed, a trial decides about a patch. A driver-style script gets no trial, so a
        // possible loss counts.
        let (may_have, work) = (id.kind() != Kind::Patch, &theirs.ran.up);
        let mut all_pairs = halves.iter().flat_map(|half| pairs(half, work));
        let taken = all_pairs.find_map(|(earlier, taker)| describe(&later.id, earlier, taker, may_have));
        all.extend(taken.or_else(|| {
            let harm = destroys_only_copy(&applied.ran.up, &applied.ran.down, work)
                .or_else(|| reused_by(&own.code.up, work));
            Some(format!("{} {}", later.id, harm.filter(|_| own.ran_before(theirs))?))
        }));
    }
    all
}

/// Describes a pending patch that reuses what the `up()` of `id` removes. A new version of the application
/// may be writing there already.
pub fn pending_reuse(history: &PatchHistory, id: &ScriptId) -> Option<String> {
    let own = &history.member(id)?.1.code.up;
    let mut pending =
        history.later_patches(id).into_iter().filter(|later| later.is_pending && !later.is_declared);
    pending.find_map(|later| {
        let (_, reuser) = pairs(own, &later.up).find(|(own, later)| reuse(own, later).is_some())?;
        Some(format!("{} is about to put what it clears away in {} to new use", later.id, reuser.at))
    })
}

/// Whether a patch's `down()` may put other values into documents, and not only remove some.
pub fn may_replace_values(script: &Script) -> bool {
    let replaces = |touch: &CollectionUse| !touch.writes.is_empty() || touch.rebuilds_documents();
    script.id.kind() == Kind::Patch && script.footprints.down.writes().any(replaces)
}

/// The pending patches that may work on the fields of `id`, or take its inputs.
pub fn pending_on_its_fields(history: &PatchHistory, id: &ScriptId) -> Vec<Script> {
    let own = history.footprint(id);
    let may_work_on = |(own, later): (&CollectionUse, &CollectionUse)| {
        let is_shared = may_share(&own.writes, &later.changes())
            || may_share(&own.reads, &later.takes)
            || own.rebuilds_documents()
            || later.rebuilds_documents();
        own.may_meet(later) && own.is_write() && later.is_write() && is_shared
    };
    let pending =
        history.later_patches(id).into_iter().filter(|later| later.is_pending && !later.is_declared);
    pending.filter(|later| pairs(&own, &later.up).any(may_work_on)).filter_map(|later| later.script).collect()
}

/// The later patches that may have changed the fields or the inputs of `id`, so that its revert needs a trial
/// first.
pub fn later_writers_to_try(history: &PatchHistory, id: &ScriptId) -> Vec<LaterPatch> {
    let Some(own) = history.member(id).and_then(|(_, own)| own.applied.as_ref()) else { return vec![] };
    let mut both = own.ran.up.clone();
    both.add(&own.ran.down);
    let later = history.undeclared(id).map(|(member, _)| history.later_patch(member));
    later.filter(|later| later.may_disturb(&both).is_some()).collect()
}

/// The later patches that write fields which `id` also changes, each with those fields.
pub fn overwriters<'a>(history: &'a PatchHistory, id: &ScriptId) -> Vec<(&'a ScriptId, String)> {
    let Some(own) = history.member(id).and_then(|(_, own)| own.applied.as_ref()) else { return vec![] };
    let each = history.later(id).filter_map(|(later, applied)| {
        pairs(&own.ran.up, &applied.ran.up).filter(|(earlier, other)| earlier.may_meet(other)).find_map(
            |(earlier, other)| {
                let fields = shared(&other.writes, &earlier.changes());
                (!fields.is_empty()).then(|| (&later.id, named(&other.at, &fields)))
            },
        )
    });
    each.collect()
}

/// If the file shares no collection with its applied `up()`, which changed data, returns the collections that
/// the applied code and the file write to.
pub fn unrelated_collections(history: &PatchHistory, id: &ScriptId) -> Option<(String, String)> {
    let own = history.member(id)?.1;
    let (applied, new) = (own.applied.as_ref()?, || own.code.up.0.iter().chain(&own.code.test.0));
    let has_changed = applied.past.changed_data != Some(false) && applied.ran.up.writes().next().is_some();
    let shares = applied.ran.up.0.iter().any(|old| new().any(|new| new.at.may_be(&old.at)));
    let names = |footprint: &Footprint| {
        footprint.writes().map(|touch| touch.at.to_string()).collect::<Vec<_>>().join(", ")
    };
    (has_changed && !shares && own.code.up.writes().next().is_some())
        .then(|| (names(&applied.ran.up), names(&own.code.up)))
}

/// Describes the data whose only copy `down` would destroy, because of what `later` did after `up`.
pub fn destroys_only_copy(up: &Footprint, down: &Footprint, later: &Footprint) -> Option<String> {
    let discards = |touch: &CollectionUse| touch.does(Effect::Deletes) || touch.removes_collection();
    let gives_up = |touch: &CollectionUse| discards(touch) || touch.takes.iter().any(|field| field != ANY);
    let known = pairs(down, later).filter(|(down, later)| down.at.is_known() && down.at == later.at);
    let moved_in = known.filter(|(down, target)| down.may_meet(target)).find_map(|(down, target)| {
        let is_from_elsewhere = later.0.iter().any(|source| source.at != target.at && gives_up(source));
        if is_from_elsewhere && target.fills() && discards(down) {
            return Some(target.at.to_string());
        }
        let moves =
            target.moves.iter().filter(|(from, _)| target.takes.iter().any(|taken| overlap(taken, from)));
        let mut arrived: Fields = moves.map(|(_, to)| to.clone()).collect();
        arrived.extend(target.writes.iter().chain(&target.seeds).filter(|_| is_from_elsewhere).cloned());
        Some(shared(&arrived, &down.changes()))
            .filter(|lost| !lost.is_empty())
            .map(|lost| named(&target.at, &lost))
    });
    let deletes_copies =
        up.0.iter().filter(|copy| copy.fills()).any(|copy| down.get(&copy.at).is_some_and(discards));
    let emptied = pairs(up, later).find(|(source, later)| {
        deletes_copies
            && !source.is_write()
            && source.at == later.at
            && source.may_meet(later)
            && later.does(Effect::Deletes)
    });
    moved_in
        .map(|place| format!("has moved data into {place}"))
        .or(emptied.map(|(source, _)| format!("has deleted from {}, which it copied", source.at)))
}
