//! A default for a field whose true value an earlier patch has yet to make. Once the default is there, that
//! patch takes the document for migrated.

use mongodb::bson::doc;

use super::{stranded_filter::Stranded, stranding::stranded_by_skipping};
use crate::{
    model::{
        Kind, ScriptId,
        footprint::{ANY, CollectionUse, Fields, overlap, shared},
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
    let mut all = vec![];
    for up in &own.up_as_seen().0 {
        let test = own.code.test.get(&up.at);
        let defaults = defaults_of(up, test);
        // With `supersedes` or `retired`, the user has given up the earlier patch's value.
        let may_be_waiting = |earlier: &&Member| {
            earlier.backlog != Backlog::Settled && history.declared(&earlier.id).is_none()
        };
        for earlier in
            makers_of(&defaults, up, &history.members[..position]).into_iter().filter(may_be_waiting)
        {
            for stranded in stranded_by_skipping(history, &earlier.id) {
                let filled = shared(&(&defaults - &made_from(&stranded, up)), &stranded.on_the_way);
                if stranded.at != up.at || filled.is_empty() {
                    continue;
                }
                let why = format!(
                    "it could put a default in {} of documents that {} has yet to work on",
                    named(&up.at, &filled),
                    earlier.id
                );
                let advice = format!(
                    "{}; or, if the default is right for them, add `export const supersedes = [{}]` to {id}",
                    stranded.advice(),
                    earlier.id.as_literal()
                );
                let harmed =
                    doc! { "$and": [stranded.filter, scope(up), test.map(scope).unwrap_or_default()] };
                all.push(
                    Verdict::held(Rule::Strands, why).advising(advice).given(Some((stranded.at, harmed))),
                );
            }
        }
    }
    all
}

/// The fields that the patch both looks at and writes, so that it may write them only where they are missing.
fn defaults_of(up: &CollectionUse, test: Option<&CollectionUse>) -> Fields {
    let looked_at: Fields =
        up.reads.iter().chain(test.iter().flat_map(|test| &test.reads)).cloned().collect();
    if looked_at.contains(ANY) { up.writes.clone() } else { shared(&up.writes, &looked_at) }
}

/// The fields that the patch makes from the stranded documents' own inputs or results, which is no default.
fn made_from(stranded: &Stranded, up: &CollectionUse) -> Fields {
    let is_own = |from: &String| stranded.inputs.union(&stranded.on_the_way).any(|own| overlap(from, own));
    up.moves.iter().filter(|(from, to)| from != to && is_own(from)).map(|(_, to)| to.clone()).collect()
}

/// The applied patches among `earlier` whose results end in `fields`, in their order.
fn makers_of<'a>(fields: &Fields, up: &CollectionUse, earlier: &'a [Member]) -> Vec<&'a Member> {
    let (mut sources, mut makers) = (fields.clone(), vec![]);
    let is_applied_patch = |member: &&Member| member.applied.is_some() && member.id.kind() == Kind::Patch;
    for member in earlier.iter().rev().take_while(|_| !fields.is_empty()).filter(is_applied_patch) {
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
