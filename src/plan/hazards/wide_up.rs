//! An `up()` that changes more documents than its `test()` counts.

use mongodb::bson::{Document, doc};

use crate::{
    model::{
        ScriptId,
        footprint::{ANY, CollectionUse, Effect, Footprints, shared},
    },
    plan::{
        Hazard, Rule, Verdict,
        history::{
            PatchHistory,
            overlap::{named, pairs, presence, scope},
        },
        narrow_up,
    },
};

/// Judges a repair that cannot be tried at all, by the documents that it would change although its `test()`
/// does not count them.
pub fn against_repair(history: &PatchHistory, id: &ScriptId) -> Option<Hazard> {
    let code = &history.member(id)?.1.code;
    let is_rebuilt = |(test, up): &(&CollectionUse, &CollectionUse)| {
        test.at == up.at && up.at.is_known() && up.rebuilds_documents() && !up.does(Effect::Deletes)
    };
    if let Some((test, up)) = pairs(&code.test, &code.up).find(is_rebuilt) {
        let why = format!("it would replace all of {}, with documents that its test() does not count", up.at);
        let uncounted = if test.filters.is_empty() {
            doc! {}
        } else {
            doc! { "$nor": &test.filters }
        };
        let verdict = Verdict::held(Rule::Overwrites, why).advising(narrow_up(id));
        return Some(verdict.given(Some((up.at.clone(), uncounted))));
    }
    let (test, up) = wider_than_test(code)?;
    let why =
        format!("it would replace {} in documents that its test() does not count", named(&up.at, &up.writes));
    let exposed = doc! { "$and": [scope(up)], "$nor": [scope(test)], "$or": presence(&up.writes, true) };
    Some(Verdict::held(Rule::Overwrites, why).advising(narrow_up(id)).given(Some((up.at.clone(), exposed))))
}

/// How `test()` and `up()` use a collection in which `up()` replaces values without checking the fields that
/// `test()` checks.
pub fn wider_than_test(code: &Footprints) -> Option<(&CollectionUse, &CollectionUse)> {
    pairs(&code.test, &code.up).find(|(test, up)| {
        let is_unasked =
            |field: &String| field != "_id" && shared(&[field.clone()].into(), &up.reads).is_empty();
        let has_conditions = !test.filters.is_empty() && !test.filters.iter().any(Document::is_empty);
        let is_readable = test.at.is_known() && !up.reads.contains(ANY) && !up.writes.contains(ANY);
        test.at == up.at
            && is_readable
            && has_conditions
            && !up.writes.is_empty()
            && up.ids.is_none()
            && test.reads.iter().any(is_unasked)
    })
}
