//! The queries of a step that read a whole collection: once, which is normal, or for each document.

use std::collections::BTreeSet;

use crate::{
    commands::rehearse::{
        Finding, FindingCode, Severity,
        profile::{Activity, QueryShape},
        sample::{Sample, constraints::key_fields},
    },
    model::footprint::Namespace,
    scratch::ScratchSnapshot,
    text::count,
};

/// This many scans of one form suggest one scan for each document. Fewer may be a loop over a list in the
/// code.
const MANY: u64 = 20;
const SEVERAL: u64 = 5;
/// Scanning a collection of this size costs no more than using an index.
const SMALL: u64 = 100;

/// Reports each scan by its collection, command and field names, without values.
pub fn findings(activity: &Activity, sample: &Sample, live: &ScratchSnapshot, touched: u64) -> Vec<Finding> {
    let (mut once, mut repeated) = (BTreeSet::new(), BTreeSet::new());
    let mut add = |verb: &str, at: &Namespace, fields: Vec<&str>, times: u64, follows_data: bool| {
        let size = sample.sizes.get(at).and_then(|size| size.in_target);
        let by =
            if fields.is_empty() { "without a filter".into() } else { format!("by {}", fields.join(", ")) };
        let whole = size
            .map(|size| format!(", which has {} in the target", count(size, "document")))
            .unwrap_or_default();
        match follows_data && size.is_none_or(|size| size >= SMALL.min(times)) {
            true => repeated.insert(format!("{verb} {by}, {times} times on the sample, on {at}{whole}")),
            false => once.insert(format!("{verb} {by} on {at}{whole}")),
        };
    };
    for query in activity.queries.iter().filter(|query| query.scans > 0) {
        let fields = query.fields.iter().map(String::as_str).collect();
        add(&query.verb, &query.at, fields, query.scans, is_for_each_document(query, touched));
    }
    // The profiler does not show what a `$lookup` does.
    for join in &activity.joins {
        let (at, field) = &join.to;
        let is_unindexed = live.get(at).is_some_and(|state| {
            !state.collection.is_view()
                && !state.collection.indexes.iter().any(|index| key_fields(index).contains(field))
        });
        if is_unindexed && field != "_id" {
            add("$lookup", at, vec![field], touched, touched >= SEVERAL);
        }
    }
    let repeated = Finding {
        severity: Severity::Finding,
        ..Finding::new(
            FindingCode::CollectionScan,
            "it reads a whole collection again for each document; index the field",
        )
        .with_details(repeated)
    };
    let once = Finding::new(FindingCode::CollectionScan, "it reads whole collections").with_details(once);
    [repeated, once].into_iter().filter(|finding| !finding.details.is_empty()).collect()
}

fn is_for_each_document(query: &QueryShape, touched: u64) -> bool {
    let is_one_key_each = !query.keys.is_empty() && query.keys.len() as u64 <= query.scans;
    let is_each_in_the_code = query.keys.is_empty() && query.filters.len() as u64 == query.scans;
    (is_one_key_each && query.scans >= MANY) || (!is_each_in_the_code && query.scans >= SEVERAL.max(touched))
}

#[cfg(test)]
mod tests {
    use mongodb::bson::doc;

    use super::*;

    #[test]
    fn only_scans_that_follow_the_data_are_repeated() {
        let by_keys = |scans, keys| QueryShape {
            scans,
            keys: (0..keys).map(|key: i32| (key.to_string(), doc! { "a": key })).collect(),
            ..QueryShape::default()
        };
        let by_filters = |scans, filters| QueryShape {
            scans,
            filters: (0..filters).map(|n: i32| doc! { "a": n }).collect(),
            ..QueryShape::default()
        };
        assert!(is_for_each_document(&by_keys(200, 150), 900), "one for each parent");
        assert!(is_for_each_document(&by_keys(6, 6), 6), "one for each of a few documents");
        assert!(is_for_each_document(&by_filters(201, 1), 200), "`findOne` until none is left");
        assert!(!is_for_each_document(&by_keys(20, 2000), 2000), "batches of keys");
        assert!(!is_for_each_document(&by_filters(2, 1), 1), "`test()` before and after");
        assert!(!is_for_each_document(&by_filters(6, 6), 3), "a list in the code");
    }
}
