//! Estimates what a step will do to the target from what it did to the sample.

use std::time::{Duration, Instant};

use mongodb::bson::Document;

use crate::{
    commands::rehearse::sample::{Sample, lookups::ObservedStep},
    model::footprint::Namespace,
    scratch::compare::CollectionChange,
};

/// Fills in how many documents each change affects in the target, and returns the estimated milliseconds
/// there.
pub async fn scale_up(
    sample: &mut Sample,
    observed_step: &ObservedStep<'_>,
    changes: &mut [CollectionChange],
) -> Option<u64> {
    let (mut greatest, mut counting) = (1f64, Duration::ZERO);
    for change in changes.iter_mut().filter(|change| change.documents() > 0) {
        let (existing, started) = (change.changed + change.deleted, Instant::now());
        let factor = match observed_step.subject {
            _ if existing > 0 && sample.sizes.contains_key(&change.at) => {
                factor(sample, observed_step, &change.at, existing).await
            }
            // Inserts are assumed to scale with the collection that the step works through, unless they go
            // into that collection.
            Some(subject) if change.inserted > 0 && sample.sizes.contains_key(subject) => {
                factor(sample, observed_step, subject, change.inserted)
                    .await
                    .filter(|_| *subject != change.at)
                    .or(Some(1.0))
            }
            _ if existing == 0 || sample.sizes.values().all(|size| size.is_whole) => Some(1.0),
            _ => None,
        };
        counting = counting.max(started.elapsed());
        change.in_target = factor.map(|factor| (change.documents() as f64 * factor).round() as u64);
        greatest = greatest.max(factor.unwrap_or(f64::INFINITY));
    }
    // A scan takes about as long as counting the target did, however little it finds.
    let scans = observed_step
        .activity
        .queries
        .iter()
        .map(|query| query.scans as f64 * if query.keys.is_empty() { 1.0 } else { greatest });
    let milliseconds = observed_step.activity.milliseconds()? as f64 * greatest
        + scans.sum::<f64>() * counting.as_millis() as f64;
    milliseconds.is_finite().then_some(milliseconds as u64)
}

/// How many of the target's documents each sampled document stands for.
pub fn plain_factor(sample: &Sample, at: &Namespace) -> Option<f64> {
    sample.sizes.get(at).and_then(|size| Some((size.in_target? as f64 / size.copied.max(1) as f64).max(1.0)))
}

/// The factor from `touched` sampled documents to the target. The sample favours what the step's filters
/// match, so the factor comes from the narrowest filter that matches at least `touched` documents.
async fn factor(
    sample: &mut Sample,
    observed_step: &ObservedStep<'_>,
    at: &Namespace,
    touched: u64,
) -> Option<f64> {
    if !sample.is_partial(at) {
        return Some(1.0);
    }
    let sent = observed_step
        .activity
        .queries
        .iter()
        .filter(|query| query.at == *at)
        .flat_map(|query| &query.filters);
    let written = observed_step.footprint.get(at).into_iter().flat_map(|touch| &touch.filters);
    let filters: Vec<&Document> = sent.chain(written).filter(|filter| !filter.is_empty()).collect();
    let mut narrowest: Option<(u64, &Document)> = None;
    for filter in filters {
        let count = sample.count(at, filter).await.unwrap_or_default();
        if count >= touched && narrowest.is_none_or(|(least, _)| count < least) {
            narrowest = Some((count, filter));
        }
    }
    match narrowest {
        Some((here, filter)) => Some(sample.reader.count(at, filter, 0).await.ok()? as f64 / here as f64),
        None => plain_factor(sample, at),
    }
}
