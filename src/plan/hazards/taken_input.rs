//! A new patch that computes from a field which an earlier patch has taken. Its branch was merged late, and its name
//! sorts last, so nothing else shows that it was written for older data.

use mongodb::bson::doc;

use super::taken_fields::heirs;
use crate::{
    model::{
        ScriptId,
        footprint::{ANY, CollectionUse, Fields, Footprint, Namespace, is_within, overlap, shared},
    },
    plan::{
        Hazard, Rule, Verdict,
        history::{
            PatchHistory,
            overlap::{named, presence},
        },
    },
};

pub struct TakenInput {
    pub at: Namespace,
    pub field: String,
    pub taker: ScriptId,
    /// The fields that have taken its place.
    pub heirs: Fields,
}

impl TakenInput {
    pub fn sentence(&self) -> String {
        let Self { at, field, taker, heirs } = self;
        match heirs.is_empty() {
            true => format!("it computes from {at}.{field}, which {taker} has removed"),
            false => {
                format!("it computes from {at}.{field}, which {taker} has moved to {}", named(at, heirs))
            }
        }
    }
}

/// The inputs of `up` that one of the `earlier` patches has taken for good.
pub fn find(up: &Footprint, earlier: &[(&ScriptId, &Footprint)]) -> Vec<TakenInput> {
    let readers = up.0.iter().filter(|reader| reader.at.is_known() && !reader.reads.contains(ANY));
    let each = readers.flat_map(|reader| {
        let before: Vec<_> =
            earlier.iter().filter_map(|(id, footprint)| Some((*id, footprint.get(&reader.at)?))).collect();
        // A patch that fills the field itself gives the name a new use, and one that only clears it computes nothing.
        let computes = up.0.iter().any(CollectionUse::fills);
        let inputs =
            &reader.reads - &shared(&reader.reads, &(&(&reader.writes - &reader.rewrites) | &reader.seeds));
        inputs.into_iter().filter(move |_| computes).filter_map(move |field| taken(reader, field, &before))
    });
    each.collect()
}

fn taken(
    reader: &CollectionUse,
    field: String,
    before: &[(&ScriptId, &CollectionUse)],
) -> Option<TakenInput> {
    let own = Fields::from([field.clone()]);
    // Taking `address.zip` leaves `address` to be read.
    let covers = |removed: &String| field == *removed || is_within(&field, removed);
    let position = before.iter().rposition(|(_, touch)| touch.removed_fields().iter().any(covers))?;
    let ((taker, taking), since) =
        (before[position], Vec::from_iter(before[position + 1..].iter().map(|(_, touch)| *touch)));
    let is_in_new_use = since.iter().any(|touch| !shared(&own, &(&touch.writes | &touch.seeds)).is_empty());
    let mut heirs = heirs(taking, &own, &since).0;
    if heirs.is_empty() {
        // With expand and contract, one patch may make the copy and another remove the original.
        let copies =
            before[..position].iter().flat_map(|(_, touch)| &touch.moves).filter(|(from, _)| *from == field);
        heirs = copies.map(|(_, to)| to.clone()).collect();
    }
    heirs.retain(|heir| heir != ANY && *heir != field);
    let reads_an_heir = !shared(&(&reader.reads - &reader.writes), &heirs).is_empty();
    (!is_in_new_use && !reads_an_heir).then(|| TakenInput {
        at: reader.at.clone(),
        field,
        taker: taker.clone(),
        heirs,
    })
}

pub fn against_first_run(history: &PatchHistory, id: &ScriptId) -> Vec<Hazard> {
    let Some((_, own)) = history.member(id) else { return vec![] };
    // Each new patch asks this of all applied ones, so the usual answer must be cheap.
    let is_read =
        |taken: &String| own.code.up.0.iter().flat_map(|up| &up.reads).any(|read| overlap(read, taken));
    if !history.applied().flat_map(|(_, _, applied)| &applied.ran.up.0).flat_map(|up| &up.takes).any(is_read)
    {
        return vec![];
    }
    let mut applied: Vec<_> = history.applied().filter(|(_, member, _)| member.id != *id).collect();
    applied.sort_by_key(|(_, _, applied)| applied.rank);
    let earlier: Vec<_> =
        applied.into_iter().map(|(_, member, applied)| (&member.id, &applied.ran.up)).collect();
    let each = find(&own.code.up, &earlier).into_iter().map(|input| {
        let why = format!(
            "it is new, and written for data that is gone: {}, and no document still has only that",
            input.sentence()
        );
        let verdict = Verdict { stops_the_run: true, ..Verdict::held(Rule::TakenInput, why) };
        // A version that writes both names during a rename does not bring the old shape back.
        let old_shape =
            [vec![doc! { input.field: { "$exists": true } }], presence(&input.heirs, false)].concat();
        Hazard { disproof: Some(doc! { "$and": old_shape }), ..verdict.given(Some((input.at, doc! {}))) }
    });
    each.collect()
}
