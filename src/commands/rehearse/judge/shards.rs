//! The scratch server has no shards, so what the target's shard keys would refuse is judged here.

use mongodb::bson::Document;

use crate::{
    commands::rehearse::{Finding, FindingCode, profile::Activity, sample::Sample},
    model::footprint::overlap,
    scratch::{ScratchSnapshot, compare::CollectionChange},
};

fn in_words(key: &Document) -> String {
    Vec::from_iter(key.keys().map(String::as_str)).join(", ")
}

/// A router changes a shard key only in one document at a time, and only by a filter that has the whole key.
pub fn key_writes(sample: &Sample, activity: &Activity, changes: &[CollectionChange]) -> Vec<Finding> {
    let each = changes.iter().filter_map(|change| {
        let key = sample.shard_keys.get(&change.at)?;
        let field = key.keys().find(|field| change.fields.iter().any(|changed| overlap(changed, field)))?;
        let mut own = activity.queries.iter().filter(|query| query.at == change.at);
        let moves_one_by_one = own.any(|query| match query.verb.to_lowercase().as_str() {
            "update" | "findandmodify" => key.keys().all(|field| query.fields.contains(field)),
            verb => verb == "remove",
        });
        (!moves_one_by_one || activity.updates_many.contains(&change.at)).then(|| {
            let message = format!("it changes {}.{field}, which is in the target's shard key", change.at);
            let remedy = format!("update one document at a time, with {} in the filter", in_words(key));
            Finding::new(FindingCode::ShardKey, message).with_details([remedy])
        })
    });
    each.collect()
}

/// Each shard checks only its own documents, so a unique index must begin with the shard key.
pub fn unique_indexes(sample: &Sample, end: &ScratchSnapshot) -> Vec<Finding> {
    let mut findings = vec![];
    for (at, key) in &sample.shard_keys {
        for index in end.get(at).into_iter().flat_map(|state| &state.collection.indexes) {
            let fields = index.get_document("key").into_iter().flat_map(Document::keys);
            if index.get_bool("unique") == Ok(true)
                && !index.contains_key("clustered")
                && !fields.take(key.len()).eq(key.keys())
            {
                let name = index.get_str("name").unwrap_or_default();
                let message =
                    format!("the unique index {at}.{name} does not begin with the target's shard key");
                let remedy = format!("let it begin with {}, or make it not unique", in_words(key));
                findings.push(Finding::new(FindingCode::ShardKey, message).with_details([remedy]));
            }
        }
    }
    findings
}
