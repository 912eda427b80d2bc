//! Documents that already have the shape which a pending patch is about to give the others.

use mongodb::bson::{Document, doc};

use super::taken_fields::{Loss, heirs, loss};
use crate::{
    model::{
        ScriptId,
        footprint::{ANY, CollectionUse, Fields, Footprint},
    },
    plan::{
        Hazard, Rule, Verdict,
        history::{
            PatchHistory,
            overlap::{pairs, presence, scope},
        },
    },
};

/// A new version of the application, or an init script, may write documents in the shape of a later patch
/// that is still pending. The patch `id` would give them empty values, which the later patch would copy over
/// the real ones.
pub fn against_patch<'a>(history: &'a PatchHistory, id: &ScriptId) -> impl Iterator<Item = Hazard> + use<'a> {
    let computes = |up: &Footprint| up.is_readable() && up.0.iter().any(|touch| !touch.moves.is_empty());
    let own = history.member(id).filter(|(_, own)| computes(&own.code.up));
    own.into_iter().flat_map(move |(position, own)| {
        let following = (position + 1..history.members.len()).map(|later| (later, &history.members[later]));
        let pending =
            following.filter(move |(_, later)| later.is_pending() && later.supersedes() != Some(&[]));
        pending.flat_map(move |(position, later)| {
            let takers = pairs(&own.code.up, &later.code.up).filter(|(_, taker)| !taker.takes.is_empty());
            takers.filter(|(up, taker)| !up.moves.is_empty() && up.at == taker.at).filter_map(
                move |(up, taker)| {
                    let since: Vec<&Footprint> =
                        history.members[position + 1..].iter().map(|member| &member.code.up).collect();
                    let sign = ahead_of_time(up, taker, &since)?;
                    let why =
                        format!("it would work on documents that already have the shape of {}", later.id);
                    let proof = Some((up.at.clone(), doc! { "$and": [scope(up), &sign] }));
                    let in_need = Some(doc! { "$and": [scope(up)], "$nor": [sign] });
                    Some(Hazard { in_need, ..Verdict::held(Rule::Known, why).given(proof) })
                },
            )
        })
    })
}

/// Matches the documents that were written in the shape which `later` has yet to give them: they have its fields,
/// and nothing that `earlier` computes from.
fn ahead_of_time(earlier: &CollectionUse, later: &CollectionUse, since: &[&Footprint]) -> Option<Document> {
    let Some(Loss::Fields(taken)) = loss(earlier, later) else { return None };
    let since: Vec<&CollectionUse> = since.iter().filter_map(|patch| patch.get(&later.at)).collect();
    let inputs: Fields = earlier.moves.iter().map(|(from, _)| from.clone()).collect();
    let marks = presence(&(&heirs(later, &taken, &since).0 - &earlier.reads), true);
    (!marks.is_empty() && !inputs.is_empty() && !inputs.contains(ANY))
        .then(|| doc! { "$or": marks, "$and": presence(&(&inputs | &taken), false) })
}
