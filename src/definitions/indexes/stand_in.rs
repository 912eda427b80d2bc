//! Temporary indexes that keep uniqueness enforced while the index that is meant for it cannot exist.

use super::{diff::PARTIAL_STAND_IN, file::default_name};
use crate::model::footprint::Fields;
use mongodb::bson::{Document, doc};

use super::{Index, IndexDiff, shape::IndexShape};

/// Makes temporary unique indexes for the time of a rebuild. An index with its directions reversed enforces
/// the same uniqueness, and the server treats it as another index. The error is the index that has no such
/// stand-in.
pub fn stand_ins<'a>(
    wanted: &[&'a Index],
    blockers: &[&Index],
    rows: &[IndexDiff],
) -> std::result::Result<Vec<Index>, &'a Index> {
    let others: Vec<&Index> = rows.iter().flat_map(|row| row.existing.iter().chain(row.to_build())).collect();
    let is_busy = |index: &Index| wanted.iter().chain(blockers).any(|busy| std::ptr::eq(*busy, index));
    let mut made: Vec<Index> = vec![];
    for index in wanted
        .iter()
        .filter(|index| index.shape.has("unique") && blockers.iter().any(|old| old.shape.has("unique")))
    {
        let twins: Vec<IndexShape> =
            (1..=index.shape.keys.len()).rev().filter_map(|count| index.shape.flipped(count)).collect();
        let holds = |other: &Index| twins.iter().any(|twin| twin.has_signature_of(&other.shape));
        if others.iter().copied().filter(|other| !is_busy(other)).chain(&made).any(holds) {
            continue;
        }
        let shape = twins
            .iter()
            .find(|twin| others.iter().all(|other| !other.shape.excludes(twin)))
            .ok_or(*index)?
            .clone();
        let mut spec = index.spec.clone();
        spec.insert("key", keys_of(&shape));
        // A stand-in must not delete documents because of a TTL whose definition may yet fail.
        spec.remove("expireAfterSeconds");
        let name = format!("{}_stand_in_{}", index.name, mongodb::bson::oid::ObjectId::new());
        made.push(Index { name: String::new(), spec, shape }.named(&name));
    }
    Ok(made)
}

/// A unique index like `index` that passes over the documents which lack one of `fields`. A full one would take each
/// of them for a null. The result is `None` if the server cannot hold such an index beside those of `rows`.
pub fn partial_stand_in(index: &Index, fields: &Fields, rows: &[IndexDiff]) -> Option<Index> {
    let mut filter = index.spec.get_document("partialFilterExpression").cloned().unwrap_or_default();
    for field in fields {
        filter.entry(field.clone()).or_insert_with(|| doc! { "$exists": true }.into());
    }
    let same = Some(index.shape.unique_among(&filter)).filter(IndexShape::is_ordinary)?;
    let others = || rows.iter().flat_map(|row| row.existing.iter().chain(row.wanted()));
    // Before MongoDB 5.0, only other directions let two indexes have the same fields.
    let mut shapes = [Some(same.clone()), same.flipped(same.keys.len())].into_iter().flatten();
    let shape = shapes.find(|shape| others().all(|other| !other.shape.excludes(shape)))?;
    let mut spec = doc! { "key": keys_of(&shape), "unique": true, "partialFilterExpression": filter };
    spec.extend(index.spec.get("collation").map(|collation| ("collation".to_owned(), collation.clone())));
    Some(Index { name: String::new(), spec, shape }.named(&partial_stand_in_name(index)))
}

/// It follows from the keys, so that a later run finds the stand-in whatever the index is going to be called.
pub fn partial_stand_in_name(index: &Index) -> String {
    format!("{}{PARTIAL_STAND_IN}", default_name(&index.keys()))
}

fn keys_of(shape: &IndexShape) -> Document {
    let direction =
        |kind: &str| kind.parse::<i32>().map_or_else(|_| kind.trim_matches('"').into(), Into::into);
    shape.keys.iter().map(|(field, kind)| (field.clone(), direction(kind))).collect()
}
