//! What an earlier patch would destroy of a later one's work, although the later one has taken nothing from it.

use mongodb::bson::{Bson, Document};

use super::loss::{Loss, named, pairs};
use crate::footprint::{ANY, Effect, Fields, Footprint, Touch, overlap, shared};

/// What `earlier` clears away, and `later` has given a new use.
pub fn reuse(earlier: &Touch, later: &Touch) -> Option<Loss> {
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
            // A marker that the patch itself moves on, such as a schema version.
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

/// In words, the first thing of that kind.
pub fn reused_by(earlier: &Footprint, later: &Footprint) -> Option<String> {
    pairs(earlier, later).find_map(|(earlier, later)| Some(describe_reuse(later, &reuse(earlier, later)?)))
}

pub fn describe_reuse(later: &Touch, loss: &Loss) -> String {
    let what = if let Loss::Fields(fields) = loss { named(&later.at, fields) } else { later.at.to_string() };
    format!("has put {what} to new use")
}

/// In words, data whose only copy `down` would destroy, because of what `later` did after `up`.
pub fn stranded(up: &Footprint, down: &Footprint, later: &Footprint) -> Option<String> {
    let discards = |touch: &Touch| touch.does(Effect::Deletes) || touch.removes_collection();
    let gives_up = |touch: &Touch| discards(touch) || touch.takes.iter().any(|field| field != ANY);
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
