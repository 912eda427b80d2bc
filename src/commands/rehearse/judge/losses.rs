//! The values that a plan takes away for good, by field.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use mongodb::bson::{Bson, Document};

use crate::{
    commands::rehearse::report::LostValues,
    error::Result,
    model::{footprint::overlap, values::comparable},
    scratch::{
        ScratchSnapshot,
        compare::{batches, brief, differences, twins},
    },
    text::Mask,
};

/// The most fields that are listed. Keys that are data, as in a map of ids, would make the list endless.
const MAX_FIELDS: usize = 50;

/// The snapshots around a step that its opposite, such as `down()` for `up()`, does not reverse.
pub struct OneWay {
    pub before: ScratchSnapshot,
    /// The data after the step and its opposite, or after the step alone if it has no opposite.
    pub restored: ScratchSnapshot,
}

/// The values that the step's opposite does not restore, and that are also missing at the `end` of the plan.
pub async fn tally(
    step: &str,
    OneWay { before, restored }: &OneWay,
    end: &ScratchSnapshot,
    mask: Option<&Mask>,
) -> Result<Vec<LostValues>> {
    let mut all = vec![];
    for (at, had) in before.iter().filter(|(_, state)| !state.collection.is_view()) {
        // A collection that was only renamed has lost nothing.
        if restored.get(at).into_iter().chain(end.values()).any(|state| state.has_documents_of(had)) {
            continue;
        }
        let (mut batches, mut losses) = (batches(had).await?, BTreeMap::new());
        while let Some(batch) = batches.try_next().await? {
            let (back, last) = tokio::try_join!(twins(&batch, restored.get(at)), twins(&batch, end.get(at)))?;
            for ((old, back), last) in batch.iter().zip(&back).zip(&last) {
                for (field, value) in lost(old, back.as_ref(), last.as_ref()) {
                    if losses.len() >= MAX_FIELDS && !losses.contains_key(&field) {
                        continue;
                    }
                    let example = |mask| {
                        let id = brief(old.get("_id").unwrap_or(&Bson::Null), mask);
                        value.map_or(format!("_id {id}"), |value| {
                            format!("{} of _id {id}", brief(value, mask))
                        })
                    };
                    let new = || LostValues {
                        step: step.into(),
                        collection: at.to_string(),
                        field: field.clone(),
                        documents: 0,
                        example: mask.map(example),
                    };
                    losses.entry(field.clone()).or_insert_with(new).documents += 1;
                }
            }
        }
        all.extend(losses.into_values());
    }
    Ok(all)
}

/// Each lost field with its value, or one `None` for the whole document.
fn lost<'a>(
    old: &'a Document,
    back: Option<&'a Document>,
    last: Option<&'a Document>,
) -> Vec<(Option<String>, Option<&'a Bson>)> {
    let since = |new: Option<&'a Document>| {
        let mut found = vec![];
        match new {
            Some(new) => differences("", old, new, &mut found),
            None => found.extend(old.iter().map(|(field, value)| (field.clone(), Some(value), None))),
        }
        found
    };
    if back.is_none() && last.is_none() {
        return vec![(None, None)];
    }
    let (unrestored, at_the_end) = (since(back), since(last));
    let each = unrestored.into_iter().filter_map(|(path, value, _)| {
        let value = value.filter(|value| **value != Bson::Null)?;
        let differs = at_the_end.iter().any(|(other, ..)| overlap(&path, other));
        // A value is not lost if it survives under another name, or as another type of number.
        let is_kept =
            at_the_end.iter().filter_map(|(.., new)| *new).any(|new| comparable(new) == comparable(value));
        (differs && !is_kept).then_some((Some(path), Some(value)))
    });
    each.collect()
}

#[cfg(test)]
mod tests {
    use mongodb::bson::doc;

    use super::*;

    #[test]
    fn a_value_is_lost_if_neither_the_way_back_nor_the_end_has_it() {
        let old = doc! { "_id": 1, "a": "x", "b": { "c": 2 }, "n": null };
        let fields = |back: Option<Document>, last: Option<Document>| {
            let lost = lost(&old, back.as_ref(), last.as_ref());
            lost.into_iter().map(|(field, _)| field.unwrap_or("all".into())).collect::<Vec<_>>().join(" ")
        };
        let bare = || Some(doc! { "_id": 1, "b": {} });
        assert_eq!(fields(bare(), bare()), "a b.c");
        assert_eq!(fields(bare(), Some(doc! { "_id": 1, "a": "default", "b": { "c": 2.0 } })), "a");
        assert_eq!(fields(bare(), Some(doc! { "_id": 1, "renamed": "x" })), "b.c");
        assert_eq!(fields(Some(old.clone()), None), "");
        assert_eq!(fields(None, Some(old.clone())), "");
        assert_eq!(fields(None, None), "all");
    }
}
