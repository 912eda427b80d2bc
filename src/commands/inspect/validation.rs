//! Has the server count the documents that break each rule of a validator.

use futures_util::TryStreamExt;
use mongodb::{
    Collection,
    bson::{Bson, Document, RawDocumentBuf, doc},
};

use super::{ValidatorReport, Violation};
use crate::{
    definitions::schema::rules,
    error::Result,
    model::values::{integer, to_json},
};

const EXAMPLES: usize = 3;
/// The server allows 1,000 stages in a pipeline, and each rule takes five.
const RULES_AT_ONCE: usize = 150;

/// `scopes` are filters that together match the documents which were read, each of them once.
pub async fn count(
    collection: &Collection<RawDocumentBuf>,
    scopes: &[Document],
    source: &'static str,
    validator: &Document,
) -> Result<ValidatorReport> {
    let rules = rules::split(validator);
    let violations = rules.iter().map(|rule| Violation {
        path: rule.path.clone(),
        rule: rule.name.clone(),
        count: 0,
        examples: vec![],
    });
    let mut report = ValidatorReport { source, rejected: 0, violations: violations.collect() };
    for scope in scopes {
        for (number, (rules, violations)) in
            rules.chunks(RULES_AT_ONCE).zip(report.violations.chunks_mut(RULES_AT_ONCE)).enumerate()
        {
            let mut facets = doc! { "all": [{ "$count": "n" }] };
            for (position, rule) in rules.iter().enumerate() {
                let breaking = doc! { "$match": { "$nor": [&rule.filter] } };
                facets.insert(format!("n{position}"), vec![breaking.clone(), doc! { "$count": "n" }]);
                facets.insert(
                    format!("ids{position}"),
                    vec![breaking, doc! { "$limit": EXAMPLES as i32 }, doc! { "$project": { "_id": 1 } }],
                );
            }
            let stages = [
                doc! { "$match": scope },
                doc! { "$match": { "$nor": [validator] } },
                doc! { "$facet": facets },
            ];
            let found = collection.aggregate(stages).await?.try_next().await?.unwrap_or_default();
            let rows = |facet: String| {
                found.get_array(facet).into_iter().flatten().filter_map(Bson::as_document).collect::<Vec<_>>()
            };
            let total =
                |facet| rows(facet).first().and_then(|row| integer(row, "n")).unwrap_or_default() as u64;
            report.rejected += if number == 0 { total("all".into()) } else { 0 };
            for (position, violation) in violations.iter_mut().enumerate() {
                violation.count += total(format!("n{position}"));
                violation.examples.extend(
                    rows(format!("ids{position}")).iter().filter_map(|row| row.get("_id")).map(to_json),
                );
                violation.examples.truncate(EXAMPLES);
            }
        }
    }
    report.violations.retain(|violation| violation.count > 0);
    Ok(report)
}
