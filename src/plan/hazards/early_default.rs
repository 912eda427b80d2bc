//! A default for a field whose true value an earlier patch has yet to make. Once the default is there, that
//! patch takes the document for migrated. Code can spell a default in too many ways to tell it from other
//! writes, so each write to such a field counts.

use mongodb::bson::doc;

use super::{stranded_filter::Stranded, stranding::stranded_by_skipping};
use crate::{
    model::{
        ScriptId,
        footprint::{CollectionUse, Fields, Namespace, overlap, shared},
    },
    plan::{
        Hazard, Rule, Verdict,
        history::{
            Backlog, Member, PatchHistory,
            overlap::{named, scope},
        },
    },
};

pub fn hazards(history: &PatchHistory, id: &ScriptId) -> Vec<Hazard> {
    let Some((position, own)) = history.member(id) else { return vec![] };
    // With `supersedes` or `retired`, the user has given up the earlier patch's value.
    let may_be_waiting =
        |earlier: &&Member| earlier.backlog != Backlog::Settled && !own.gives_up(&earlier.id);
    let mut all = vec![];
    for up in own.up_as_seen().0.iter().filter(|up| !up.writes.is_empty()) {
        let tested = own.code.test.get(&up.at).map(scope).unwrap_or_default();
        let earlier = history.converters_before(position, &up.at);
        let makers = makers_of(up, &earlier).into_iter().filter(may_be_waiting);
        let unmade = makers.flat_map(|maker| stranded_by_skipping(history, &maker.id));
        let waiting = earlier.iter().copied().filter(may_be_waiting);
        let unshaped = waiting.filter_map(|member| not_yet_reshaped(history, member, id, &up.at));
        for stranded in unmade.chain(unshaped).filter(|stranded| !stranded.is_declared) {
            let filled = shared(&defaults_for(&stranded, up), &stranded.on_the_way);
            if stranded.at != up.at || filled.is_empty() {
                continue;
            }
            let why = format!(
                "it may write {} in documents that {} has yet to work on",
                named(&up.at, &filled),
                stranded.patch
            );
            let advice = format!(
                "{}; or, if they can do without that patch, add `export const supersedes = [{}]` to {id}",
                stranded.advice(),
                stranded.patch.as_literal()
            );
            let harmed = doc! { "$and": [stranded.open_to_defaults, scope(up), &tested] };
            all.push(Verdict::held(Rule::Strands, why).advising(advice).given(Some((stranded.at, harmed))));
        }
    }
    all
}

/// The fields that `up` writes, without those that it makes anew from all the inputs of the skipped patch.
fn defaults_for(stranded: &Stranded, up: &CollectionUse) -> Fields {
    let is_made_anew = |field: &String| {
        let goes_into_it =
            |input: &String| up.moves.iter().any(|(from, to)| to == field && overlap(from, input));
        stranded.inputs.iter().all(goes_into_it)
    };
    up.writes.iter().filter(|field| !is_made_anew(field)).cloned().collect()
}

/// The documents in which `earlier` has yet to reshape an array or a sub-document. If a patch other than `id`
/// has changed that field since, migrated documents may match the filter too, and so none are named.
fn not_yet_reshaped(
    history: &PatchHistory,
    earlier: &Member,
    id: &ScriptId,
    at: &Namespace,
) -> Option<Stranded> {
    let stranded = Stranded::in_place(&earlier.id, earlier.code.test.get(at)?, earlier.code.up.get(at)?)?;
    let others = history.later(&earlier.id).filter(|(later, _)| later.id != *id);
    let mut since = others.filter_map(|(_, applied)| applied.ran.up.get(at));
    let is_alone = since.all(|touch| shared(&touch.writes, &stranded.inputs).is_empty());
    let (is_declared, is_untested) =
        (history.declared(&earlier.id).is_some(), earlier.backlog == Backlog::Unknown);
    is_alone.then_some(Stranded { is_declared, is_untested, ..stranded })
}

/// The patches among `earlier` whose results end in the fields that `up` writes, in their order.
fn makers_of<'a>(up: &CollectionUse, earlier: &[&'a Member]) -> Vec<&'a Member> {
    let (mut sources, mut makers) = (up.writes.clone(), vec![]);
    for &member in earlier.iter().rev() {
        let moves = member.code.up.get(&up.at).into_iter().flat_map(|touch| &touch.moves);
        let leads_there = |to: &String| sources.iter().any(|source| overlap(to, source));
        let inputs: Fields = moves.filter(|(_, to)| leads_there(to)).map(|(from, _)| from.clone()).collect();
        if !inputs.is_empty() {
            sources.extend(inputs);
            makers.insert(0, member);
        }
    }
    makers
}
