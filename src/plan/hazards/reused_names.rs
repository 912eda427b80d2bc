//! A repair that would destroy a later patch's work, because the later patch reuses a field or a collection
//! that the earlier one removes.

use mongodb::bson::{Bson, Document};

use super::taken_fields::Loss;
use crate::{
    model::footprint::{CollectionUse, Effect, Footprint, overlap, shared},
    plan::{
        Proof,
        history::{
            Application, Member,
            overlap::{named, pairs, scope},
        },
    },
};

/// Why the applied patch `own` must not run again after `later`, and the documents that would prove it.
pub fn against_repair(own: &Member, later: &Application) -> Vec<(String, Option<Proof>)> {
    let up = own.up_as_seen();
    let each = pairs(&up, &later.ran.up).filter(|_| own.ran_before(later)).filter_map(|(up, reuser)| {
        let reused = reuse(up, reuser)?;
        let proof = matches!(reused, Loss::Fields(_)).then(|| (up.at.clone(), scope(up)));
        Some((describe_reuse(reuser, &reused), proof))
    });
    each.collect()
}

/// The fields or the collection that `earlier` removes and `later` uses again.
pub fn reuse(earlier: &CollectionUse, later: &CollectionUse) -> Option<Loss> {
    if !earlier.at.is_known()
        || earlier.at != later.at
        || !earlier.may_meet(later)
        || later.removes_collection()
    {
        return None;
    }
    let empties_it = earlier.does(Effect::Deletes)
        && !earlier.fills()
        && earlier.reads.is_empty()
        && earlier.filters.iter().any(Document::is_empty);
    let makes_it = later.fills() || later.does(Effect::Defines);
    if (earlier.removes_collection() && makes_it) || (empties_it && later.fills()) {
        return Some(Loss::Collection);
    }
    let reused =
        shared(&(&earlier.takes - &earlier.writes), &(&(&later.writes | &later.seeds) - &later.takes));
    let spares_new_values = |filter: &Document| {
        filter.iter().any(|(field, condition)| match condition {
            _ if reused.iter().any(|taken| overlap(taken, field)) => is_particular(condition),
            // The filter asks for a marker that the patch itself advances, such as a schema version.
            _ => earlier.writes.contains(field) && *condition != Bson::Null && is_particular(condition),
        })
    };
    let is_careful = !earlier.filters.is_empty() && earlier.filters.iter().all(spares_new_values);
    (!reused.is_empty() && !is_careful).then_some(Loss::Fields(reused))
}

/// Whether a condition asks for certain values, and not for any, or for all but some.
fn is_particular(condition: &Bson) -> bool {
    let is_open = |operator: &String| ["$exists", "$ne", "$nin", "$not"].contains(&operator.as_str());
    !condition.as_document().is_some_and(|operators| operators.keys().all(is_open))
}

/// Describes the first field or collection that `earlier` removes and `later` uses again.
pub fn reused_by(earlier: &Footprint, later: &Footprint) -> Option<String> {
    pairs(earlier, later).find_map(|(earlier, later)| Some(describe_reuse(later, &reuse(earlier, later)?)))
}

fn describe_reuse(later: &CollectionUse, loss: &Loss) -> String {
    let what = if let Loss::Fields(fields) = loss { named(&later.at, fields) } else { later.at.to_string() };
    format!("has put {what} to new use")
}
