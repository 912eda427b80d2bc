//! Adds the documents that a script's footprint points at to the sample: some that match its filters, and one
//! for each type of each field, including null and absence.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use mongodb::bson::{Bson, Document, doc};

use super::{Answer, Sample, paths};
use crate::{
    commands::rehearse::profile::conditions,
    error::Result,
    model::{
        footprint::{ANY, CollectionUse, Fields, Footprint, Namespace, overlap},
        values::{comparable, integer},
    },
    text::count,
};

const MAX_FIELDS: usize = 40;
const MAX_DEPTH: usize = 4;
const MAX_SHAPES: i64 = 1000;
/// How many documents the first pass reads. A pass that runs out of time returns nothing, so the first is
/// short and each later one is `GROWTH` times as long.
const FIRST_PASS: u64 = 50_000;
const GROWTH: u64 = 8;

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
        let (fields, left_out) = fields_of(sample, touch).await?;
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
        let gap =
            gap.or(
                (left_out > 0).then(|| format!("{} beyond the first {MAX_FIELDS}", count(left_out, "field")))
            );
        let coverage = match gap {
            Some(why) => Err(format!("rare documents may be missing from the sample: {why}")),
            None if fields.is_empty() => {
                Ok("the sample has documents for each filter that matches any".into())
            }
            None if added == 0 => Ok(format!("the sample has each type of {}", fields.join(", "))),
            None => Ok(format!(
                "the sample has each type of {}, with {} added",
                fields.join(", "),
                count(added, "rare document")
            )),
        };
        sample.coverage.insert(format!("{at} for {step}"), coverage);
    }
    Ok(())
}

/// The footprint's fields followed by the nested fields that the sample has in them, and the number of the
/// footprint's fields beyond `MAX_FIELDS`.
async fn fields_of(sample: &Sample, touch: &CollectionUse) -> Result<(Vec<String>, usize)> {
    let mut named: Fields = &touch.reads | &touch.changes();
    named.extend(touch.filters.iter().flat_map(conditions).map(|(field, _)| field.clone()));
    let (is_open, mut inner) = (named.remove(ANY), Fields::new());
    if let Some(state) = sample.snapshot.get(&touch.at) {
        paths::each_value(state, |path, _| {
            if inner.len() < MAX_FIELDS
                && !named.contains(path)
                && (is_open || named.iter().any(|field| overlap(field, path)))
            {
                inner.insert(path.into());
            }
        })
        .await?;
    }
    let is_plain = |part: &str| !part.is_empty() && part != ANY && !part.starts_with('$');
    let is_usable = |path: &String| path.split('.').all(is_plain) && path.split('.').count() <= MAX_DEPTH;
    let left_out = named.len().saturating_sub(MAX_FIELDS);
    Ok((named.into_iter().chain(inner).filter(is_usable).take(MAX_FIELDS).collect(), left_out))
}

async fn bring_shapes(
    sample: &mut Sample,
    at: &Namespace,
    filter: &Document,
    fields: &[String],
) -> Answer<u64> {
    let (stages, total) = (one_of_each(filter, fields), sample.sizes.get(at).and_then(|size| size.in_target));
    let question = format!("shapes {at:?} {filter} {fields:?}");
    if sample.asked.contains(&question) {
        return Ok(0);
    }
    let (mut found, mut covered, mut gap) = (vec![], 0, None);
    while gap.is_none() {
        let length = Some(FIRST_PASS.max(covered * GROWTH))
            .filter(|length| total.is_some_and(|total| total > 2 * length));
        let pipeline =
            length.map(|length| doc! { "$limit": length as i64 }).into_iter().chain(stages.clone());
        match sample.reader.aggregate(at, pipeline.collect(), None).await {
            Ok(shapes) => found = shapes,
            Err(why) if covered == 0 => return Err(why),
            Err(why) => {
                gap =
                    Some(format!("{why} after {covered} of {}", count(total.unwrap_or_default(), "document")))
            }
        }
        let Some(length) = length else { break };
        covered = length;
    }
    let mut lacking: BTreeMap<String, Bson> = found.iter().filter_map(shape_and_id).collect();
    if let Some(state) = sample.snapshot.get(at) {
        let known = async { state.documents.aggregate(stages).await?.try_collect::<Vec<_>>().await };
        known
            .await
            .unwrap_or_default()
            .iter()
            .filter_map(shape_and_id)
            .for_each(|(shape, _)| drop(lacking.remove(&shape)));
    }
    let ids: Vec<Bson> = lacking.into_values().collect();
    let added = if ids.is_empty() { 0 } else { sample.bring(at, &doc! { "_id": { "$in": ids } }, 0).await? };
    sample.asked.extend(gap.is_none().then_some(question));
    gap.map_or(Ok(added), Err)
}

fn shape_and_id(group: &Document) -> Option<(String, Bson)> {
    let key = group.get_document("_id").ok()?;
    Some((format!("{} {}", integer(key, "field")?, comparable(key.get("shape")?)), group.get("id")?.clone()))
}

/// A pipeline that yields the `_id` of one document for each shape of each field.
fn one_of_each(filter: &Document, fields: &[String]) -> Vec<Document> {
    let shapes: Vec<Bson> =
        fields.iter().map(|field| shape("$$ROOT", &field.split('.').collect::<Vec<_>>())).collect();
    vec![
        doc! { "$match": filter },
        doc! { "$group": { "_id": { "shapes": shapes }, "id": { "$first": "$_id" } } },
        doc! { "$unwind": { "path": "$_id.shapes", "includeArrayIndex": "field" } },
        doc! { "$group": { "_id": { "field": "$field", "shape": "$_id.shapes" }, "id": { "$first": "$id" } } },
        doc! { "$limit": MAX_SHAPES },
    ]
}

/// An expression for the type at `path` within `parent`: for an array, the types of its members.
fn shape(parent: &str, path: &[&str]) -> Bson {
    let Some((field, rest)) = path.split_first() else {
        return doc! { "$cond": [{ "$eq": [parent, ""] }, "empty", { "$type": parent }] }.into();
    };
    let (value, member) = (format!("{parent}.{field}"), format!("member{}", rest.len()));
    let members =
        doc! { "$map": { "input": &value, "as": &member, "in": shape(&format!("$${member}"), rest) } };
    doc! { "$cond": [{ "$isArray": [&value] }, { "$setUnion": [members] }, shape(&value, rest)] }.into()
}
