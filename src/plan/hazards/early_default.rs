//! A default for a field whose true value an earlier patch has yet to make. Once the default is there, that
//! patch takes the document for migrated.

use mongodb::bson::{Bson, Document, doc};

use super::stranding::stranded_by_skipping;
use crate::{
    model::{
        Kind, ScriptId,
        footprint::{CollectionUse, Fields, overlap, shared},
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
    for up in &own.code.up.0 {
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
                let filled = shared(&defaults, &stranded.on_the_way);
                if stranded.at != up.at || filled.is_empty() {
                    continue;
                }
                let why = format!(
                    "it would put its default in {} of documents that {} has yet to work on",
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

/// The fields that the patch filters on, and fills with a value that comes from no other field.
fn defaults_of(up: &CollectionUse, test: Option<&CollectionUse>) -> Fields {
    let is_default = |field: &&String| {
        let is_filtered_by = |touch: &CollectionUse| {
            !touch.filters.is_empty() && touch.filters.iter().all(|filter| has_condition_on(filter, field))
        };
        let is_computed = up.moves.iter().any(|(from, to)| to == *field && from != to);
        !is_computed && (is_filtered_by(up) || test.is_some_and(is_filtered_by))
    };
    up.writes.iter().filter(is_default).cloned().collect()
}

fn has_condition_on(filter: &Document, field: &str) -> bool {
    filter.iter().any(|(key, value)| match value {
        Bson::Array(branches) if key.starts_with('$') => {
            branches.iter().filter_map(Bson::as_document).any(|branch| has_condition_on(branch, field))
        }
        _ => key == field,
    })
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
