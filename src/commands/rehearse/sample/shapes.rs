//! Adds the documents that a script's footprint points at to the sample: some that match its filters, and one
//! for each type of each field, including null and absence.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use mongodb::{
    action::Action,
    bson::{Bson, Document, doc},
};

use super::{Answer, Sample, reader};
use crate::{
    census::Census,
    commands::rehearse::profile::conditions,
    error::Result,
    model::footprint::{ANY, CollectionUse, Fields, Footprint, Namespace, overlap},
    scratch::copy::RawCollection,
    text::count,
};

/// The most documents that one search adds.
const MAX_SHAPES: usize = 1000;
const BATCH: u32 = 4000;

pub async fn aim(sample: &mut Sample, step: &str, footprint: &Footprint) -> Result<()> {
    let touches: Vec<&CollectionUse> =
        footprint.0.iter().filter(|touch| sample.is_partial(&touch.at)).collect();
    for touch in touches {
        if !sample.is_new_question(format!("aim {step} {touch:?}")) {
            continue;
        }
        let (at, mut gap) = (&touch.at, None);
        let mut filters: Vec<Document> = vec![];
        for filter in touch.filters.iter().filter(|filter| !filter.is_empty()) {
            if !filters.contains(filter) {
                filters.push(filter.clone());
                gap = gap.or(sample.top_up(at, filter).await.err());
            }
        }
        let fields = fields_of(touch);
        if fields.is_empty() && filters.is_empty() {
            continue;
        }
        // An earlier step may make any document match, so shapes are sought outside the filters too.
        let matching = (!filters.is_empty()).then(|| doc! { "$or": filters });
        let mut added = 0;
        for filter in matching.into_iter().chain([doc! {}]).filter(|_| !fields.is_empty()).collect::<Vec<_>>()
        {
            match bring_shapes(sample, at, &filter, &fields).await {
                Ok(more) => added += more,
                Err(why) => gap = gap.or(Some(why)),
            }
        }
        let named =
            Vec::from_iter(fields.iter().map(|field| if field == ANY { "every field" } else { field }))
                .join(", ");
        let coverage = match gap {
            Some(why) => Err(format!("rare documents may be missing from the sample: {why}")),
            None if fields.is_empty() => {
                Ok("the sample has documents for each filter that matches any".into())
            }
            None if added == 0 => Ok(format!("the sample has each type of {named}")),
            None => Ok(format!(
                "the sample has each type of {named}, with {} added",
                count(added, "rare document")
            )),
        };
        sample.coverage.insert(format!("{at} for {step}"), coverage);
    }
    Ok(())
}

/// The fields that the script uses. `ANY` among them stands for all.
fn fields_of(touch: &CollectionUse) -> Fields {
    let mut named: Fields = &touch.reads | &touch.changes();
    named.extend(touch.filters.iter().flat_map(conditions).map(|(field, _)| field.clone()));
    named.retain(|path| !path.is_empty() && !path.starts_with('$'));
    named
}

/// Adds one document for each shape that the target has and the sample lacks, and returns their number.
async fn bring_shapes(
    sample: &mut Sample,
    at: &Namespace,
    filter: &Document,
    fields: &Fields,
) -> Answer<u64> {
    let question = format!("shapes {at:?} {filter} {fields:?}");
    if sample.asked.contains(&question) {
        return Ok(0);
    }
    let (mut in_target, mut in_sample) = (Census::new(BTreeSet::new()), Census::new(BTreeSet::new()));
    let target = sample.reader.documents(at);
    // The documents that were read before the time ran out still count.
    let read =
        sample.reader.timed(|time| take_census(&mut in_target, &target, filter, fields, Some(time))).await;
    if let Some(state) = sample.snapshot.get(at) {
        let _ = take_census(&mut in_sample, &state.documents, filter, fields, None).await;
    }
    let known = shapes(&in_sample, fields);
    let lacking: Vec<&Bson> = shapes(&in_target, fields)
        .into_iter()
        .filter(|(shape, _)| !known.contains_key(shape))
        .map(|(_, id)| id)
        .collect();
    let ids: Vec<Bson> = lacking.iter().take(MAX_SHAPES).map(|id| (*id).clone()).collect();
    let added = if ids.is_empty() { 0 } else { sample.bring(at, &doc! { "_id": { "$in": ids } }, 0).await? };
    match read {
        Err(why) if in_target.documents > 0 => {
            Err(format!("{why} after {}", count(in_target.documents, "document")))
        }
        Err(why) => Err(why),
        Ok(()) if lacking.len() > MAX_SHAPES => Err(format!("there are more than {MAX_SHAPES} shapes")),
        Ok(()) => {
            sample.asked.insert(question);
            Ok(added)
        }
    }
}

async fn take_census(
    census: &mut Census,
    documents: &RawCollection,
    filter: &Document,
    fields: &Fields,
    time: Option<Duration>,
) -> mongodb::error::Result<()> {
    let tops =
        fields.iter().filter_map(|path| path.split('.').next()).map(|top| (top.to_owned(), Bson::Int32(1)));
    let projection = if tops.clone().any(|(top, _)| top == ANY) {
        doc! {}
    } else {
        tops.collect()
    };
    let find = documents.find(filter.clone()).projection(projection).batch_size(BATCH);
    let (started, mut cursor) =
        (Instant::now(), find.optional(time, |find, time| find.max_time(time)).await?);
    while cursor.advance().await? {
        census.add(cursor.current());
        // The server's limit leaves out the time on the network, which is most of it through a tunnel.
        if time.is_some_and(|time| started.elapsed() > time) {
            return Err(reader::out_of_time());
        }
    }
    Ok(())
}

/// For each path within or around `fields` and each of its types, its absence and its emptiness, one `_id`.
fn shapes<'a>(census: &'a Census, fields: &Fields) -> BTreeMap<(&'a str, &'static str), &'a Bson> {
    let is_used = |path: &str| {
        fields.iter().any(|field| {
            field.contains(ANY)
                || overlap(field, path.replace("[]", "").split(".*").next().unwrap_or_default())
        })
    };
    let each = census.all().into_iter().filter(|field| is_used(&field.path)).flat_map(|field| {
        let tallies =
            field.ranked_types().into_iter().chain([("missing", &field.missing), ("empty", &field.empty)]);
        tallies.filter_map(|(shape, tally)| Some(((field.path.as_str(), shape), tally.examples.first()?)))
    });
    each.collect()
}
