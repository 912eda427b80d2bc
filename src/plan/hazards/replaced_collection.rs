//! A repair that would replace a whole collection by what has arrived since its first run.

use mongodb::bson::doc;

use crate::{
    model::footprint::{CollectionUse, Effect, Footprint, Namespace},
    plan::{Hazard, Rule, Verdict, history::Member},
};

pub fn against_repair(own: &Member) -> Option<Hazard> {
    let at = overwritten(&own.code.up).filter(|_| own.applied.is_some())?;
    let why = format!("it would replace {at} by what it takes from another collection");
    let advice = "move those documents by hand, and add `export const retired = true` to it";
    Some(Verdict::held(Rule::Known, why).advising(advice.to_owned()).given(Some((at.clone(), doc! {}))))
}

/// The collection that `up` replaces with the contents of another, which it removes. A second run would keep
/// only the documents that arrived after the first.
fn overwritten(up: &Footprint) -> Option<&Namespace> {
    let is_replaced = |touch: &&CollectionUse| {
        touch.does(Effect::Overwrites) || (touch.does(Effect::Drops) && !touch.removes_collection())
    };
    let uses_one_up = up.0.iter().any(|touch| touch.removes_collection() && !touch.does(Effect::Overwrites));
    up.0.iter()
        .filter(is_replaced)
        .find(|touch| uses_one_up && touch.at.is_known() && !touch.removes_collection())
        .map(|touch| &touch.at)
}
