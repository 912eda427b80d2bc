//! Keeps uniqueness enforced while an index is dropped and built again.

use mongodb::bson::Document;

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
        let direction =
            |kind: &str| kind.parse::<i32>().map_or_else(|_| kind.trim_matches('"').into(), Into::into);
        spec.insert(
            "key",
            shape.keys.iter().map(|(field, kind)| (field.clone(), direction(kind))).collect::<Document>(),
        );
        // A stand-in must not delete documents because of a TTL whose definition may yet fail.
        spec.remove("expireAfterSeconds");
        let name = format!("{}_stand_in_{}", index.name, mongodb::bson::oid::ObjectId::new());
        made.push(Index { name: String::new(), spec, shape }.named(&name));
    }
    Ok(made)
}
