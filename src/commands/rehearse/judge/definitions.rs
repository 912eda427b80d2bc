//! Checks the unique indexes and validators that a script adds, or that apply to its writes.

use mongodb::bson::doc;

use crate::{
    commands::rehearse::{
        Finding, FindingCode,
        sample::{Sample, constraints},
        writers::Writers,
    },
    error::Result,
    event::Step,
    model::footprint::{Footprint, may_share},
    scratch::ScratchSnapshot,
    text::count,
};

/// The last entry of `writers` must be the step itself.
pub async fn check(
    sample: &mut Sample,
    step: &Step,
    footprint: &Footprint,
    [before, after]: [&ScratchSnapshot; 2],
    writers: &Writers,
) -> Result<Vec<Finding>> {
    let mut findings = vec![];
    for (at, state) in after {
        let old = before.get(at);
        let written = footprint.get(at).map(|touch| &touch.writes | &touch.seeds).unwrap_or_default();
        for index in state.collection.indexes.iter().filter(|index| constraints::is_unique(index)) {
            if !old.is_some_and(|old| old.collection.indexes.contains(index)) {
                constraints::unique_index(sample, at, index, writers).await;
            } else if sample.is_partial(at)
                && may_share(&written, &constraints::key_fields(index).into_iter().collect())
            {
                let gap =
                    format!("{step} writes its fields, and may clash with documents outside the sample");
                sample.coverage.insert(constraints::index_subject(at, index), Err(gap));
            }
        }
        let options = &state.collection.options;
        let is_enforced = options.get_str("validationLevel").unwrap_or("strict") == "strict"
            && options.get_str("validationAction") != Ok("warn");
        if let (Ok(validator), Some(old)) = (options.get_document("validator"), old)
            && is_enforced
            && old.collection.options != *options
        {
            constraints::validator(sample, at, validator, writers).await;
            if let misfits @ 1.. = state.documents.count_documents(doc! { "$nor": [validator] }).await? {
                let misfits = count(misfits, "sampled document");
                let message = format!(
                    "its validator on {at} rejects {misfits}, so updates to such documents will fail"
                );
                findings.push(Finding::new(FindingCode::RejectsDocuments, message));
            }
        }
    }
    Ok(findings)
}
