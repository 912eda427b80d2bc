//! Counts the documents that differ from their model.

use futures_util::TryStreamExt;
use mongodb::{
    Collection,
    bson::{Bson, Document, RawDocumentBuf, doc},
};

use crate::{
    app_models::{
        Model, Part,
        differences::{self, Difference, Problem},
    },
    census::Census,
    commands::inspect::scan::{Choice, scan},
    engine::Session,
    error::Result,
    event::Event,
    model::values::integer,
};

const EXAMPLES: i32 = 3;

/// How the documents of one part of a model stand.
pub struct Survey {
    pub collection: String,
    pub part: Part,
    pub census: Census,
    pub findings: Vec<Finding>,
}

/// A difference that some documents have.
pub struct Finding {
    pub difference: Difference,
    pub count: u64,
    pub ids: Vec<Bson>,
    /// In how many of them a conversion would change a value.
    pub convertible: u64,
}

pub async fn of_models(session: &Session, models: &[Model]) -> Result<Vec<Survey>> {
    let (context, mut all) = (&session.context, vec![]);
    context.emit(Event::Planned(models.len()));
    for model in models {
        context.emit(Event::Started(model.collection.clone()));
        let documents = session.store.database.collection(&model.collection);
        for part in model.parts() {
            let choice = Choice {
                filter: part.filter.clone(),
                sample: None,
                known_maps: Some(differences::maps_of(&part.shape)),
            };
            let census = scan(context, &documents, &choice).await?.census;
            if census.all().into_iter().chain([census.root()]).any(|field| field.left_out.count > 0) {
                context.warn(format!(
                    "{} has more fields than miri counts, so some are unchecked",
                    model.collection
                ));
            }
            let candidates =
                if census.documents > 0 { differences::candidates(&part.shape, &census) } else { vec![] };
            let findings = context.stop.or(count(&documents, &part.filter, candidates)).await?;
            all.push(Survey { collection: model.collection.clone(), part, census, findings });
        }
        context.emit(Event::Passed);
    }
    Ok(all)
}

/// Counts all candidates in one scan, and keeps those that some document has.
async fn count(
    documents: &Collection<RawDocumentBuf>,
    scope: &Document,
    candidates: Vec<Difference>,
) -> Result<Vec<Finding>> {
    let mut facets = doc! {};
    for (position, candidate) in candidates.iter().enumerate() {
        let counting = |filter: &Document| vec![doc! { "$match": filter }, doc! { "$count": "n" }];
        if let Some(filter) = candidate.filter() {
            facets.insert(format!("count{position}"), counting(&filter));
            let some = vec![
                doc! { "$match": filter },
                doc! { "$limit": EXAMPLES },
                doc! { "$project": { "_id": 1 } },
            ];
            facets.insert(format!("ids{position}"), some);
        }
        facets.extend(
            candidate
                .convertible()
                .map(|filter| (format!("convertible{position}"), counting(&filter).into())),
        );
    }
    let mut counted = doc! {};
    if !facets.is_empty() {
        let stages = [doc! { "$match": scope }, doc! { "$facet": facets }];
        counted = documents.aggregate(stages).await?.try_next().await?.unwrap_or_default();
    }

    let each = candidates.into_iter().enumerate().map(|(position, difference)| {
        let rows = |facet: &str| {
            counted
                .get_array(format!("{facet}{position}"))
                .into_iter()
                .flatten()
                .filter_map(Bson::as_document)
        };
        let number = |facet: &str| rows(facet).find_map(|row| integer(row, "n")).unwrap_or_default() as u64;
        let (count, ids) = match &difference.problem {
            Problem::Unknown { count, ids, .. } => (*count, ids.clone()),
            _ => (number("count"), rows("ids").filter_map(|row| row.get("_id").cloned()).collect()),
        };
        Finding { difference, count, ids, convertible: number("convertible") }
    });
    Ok(each.filter(|finding| finding.count > 0).collect())
}
