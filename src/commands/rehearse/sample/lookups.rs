//! Adds the documents that a script asked for to the sample, and reports where some may still be missing.

use std::collections::{BTreeMap, BTreeSet};

use mongodb::bson::{Bson, Document, doc};

use super::{Answer, Sample, paths};
use crate::{
    commands::rehearse::{
        profile::{Activity, QueryShape, Reference, is_key},
        writers::Writers,
    },
    error::Result,
    model::{
        footprint::{Fields, Footprint, Namespace},
        values::comparable,
    },
};

const KEYS_AT_ONCE: usize = 1000;
/// A value that more than this many documents share is a category, not a reference.
const DOCUMENTS_PER_KEY: u64 = 100;
/// A collection's sample may grow to this many times `--sample`, or to `LEAST_ROOM`.
const ROOM: u64 = 20;
const LEAST_ROOM: u64 = 25_000;
/// How far a chain of references, such as of parents, is followed.
const MAX_HOPS: usize = 12;
const TOO_MANY: &str = "they are too many";

/// A step that has run, with the queries that it sent.
pub struct ObservedStep<'a> {
    pub activity: &'a Activity,
    pub footprint: &'a Footprint,
    /// The collection that the step works through, of which any sample is enough.
    pub subject: Option<&'a Namespace>,
    pub earlier: &'a Writers,
    /// Whether the step threw, or did not converge.
    pub went_wrong: bool,
}

/// Adds the documents that the step asked for to the sample, and returns the reasons to doubt its result.
pub async fn answer(sample: &mut Sample, observed_step: &ObservedStep<'_>) -> Result<BTreeSet<String>> {
    let (mut doubts, mut open, known_links) = (BTreeSet::new(), vec![], sample.links.len());
    let mut doubt = |at: &Namespace, why: String| {
        doubts.insert(format!("it asks for documents of {at} that the sample lacks: {why}"))
    };
    let is_as_in_target = |sample: &Sample, at: &Namespace, fields: Fields| {
        sample.sizes.contains_key(at) && observed_step.earlier.of_values(at, &fields).is_none()
    };
    for query in &observed_step.activity.queries {
        let at = &query.at;
        if query.overflows || !is_as_in_target(sample, at, query.fields.clone()) {
            open.push((at.clone(), doc! {}));
            continue;
        }
        open.extend(query.filters.iter().map(|filter| (at.clone(), filter.clone())));
        match bring_keys(sample, at, query.keys.values().cloned().collect()).await {
            Ok(0) => {}
            Ok(_) => sample.links.extend(links_behind(sample, observed_step, query).await?),
            Err(why) if why == TOO_MANY && observed_step.subject == Some(at) => {}
            Err(why) => drop(doubt(at, why)),
        }
    }
    for join @ Reference { from, to } in &observed_step.activity.joins {
        let is_plain =
            [from, to].iter().all(|(at, field)| is_as_in_target(sample, at, [field.clone()].into()));
        let keys = if is_plain { keys_of(sample, join).await? } else { vec![] };
        if keys.is_empty() {
            open.push((to.0.clone(), doc! {}));
        } else if let Err(why) = bring_keys(sample, &to.0, keys).await {
            doubt(&to.0, why);
        } else {
            sample.links.insert(join.clone());
        }
    }
    // The new references may be all that the step lacked, and cost less than whole collections. The next run
    // tells.
    if sample.has_grown && sample.links.len() > known_links {
        return Ok(doubts);
    }
    for (at, filter) in open {
        let (at, filter) = beneath_views(sample, at, filter);
        if observed_step.went_wrong && observed_step.subject != Some(&at) {
            let maker = observed_step
                .earlier
                .of_documents(&at, &Fields::new())
                .filter(|_| !sample.sizes.contains_key(&at));
            if let Some(maker) = maker.filter(|_| sample.sizes.values().any(|size| !size.is_whole)) {
                doubt(&at, format!("{maker} filled it from the sample"));
            } else if let Err(why) = bring_all(sample, &at, &filter, u64::MAX).await {
                doubt(&at, why);
            }
        } else if sample.is_partial(&at)
            && !is_in_code(observed_step.footprint, &at, &filter)
            && sample.count(&at, &filter).await == Some(0)
        {
            // The target is asked once for each form of filter, since the values may depend on the clock.
            let fields: Vec<&String> = filter.keys().collect();
            if sample.is_new_question(format!("match {at:?} {fields:?}"))
                && let Err(why) = sample.top_up(&at, &filter).await
            {
                sample.coverage.insert(
                    format!("a computed filter on {at}"),
                    Err(format!("nothing in the sample matches it: {why}")),
                );
            }
        }
    }
    Ok(doubts)
}

/// Adds the documents that the sample refers to, and then those that the added documents refer to.
pub async fn follow_links(sample: &mut Sample) -> Result<()> {
    for _ in 0..MAX_HOPS {
        let mut added = 0;
        for link in sample.links.clone() {
            let keys = keys_of(sample, &link).await?;
            // An error is ignored, since the next run misses the same documents and reports that.
            added += bring_keys(sample, &link.to.0, keys).await.unwrap_or_default();
        }
        if added == 0 {
            break;
        }
    }
    Ok(())
}

fn is_in_code(footprint: &Footprint, at: &Namespace, filter: &Document) -> bool {
    let filter = comparable(&filter.into());
    footprint
        .get(at)
        .is_some_and(|touch| touch.filters.iter().any(|known| comparable(&known.into()) == filter))
}

fn beneath_views(sample: &Sample, mut at: Namespace, mut filter: Document) -> (Namespace, Document) {
    while let Some(source) =
        sample.snapshot.get(&at).and_then(|state| state.collection.options.get_str("viewOn").ok())
    {
        (at.collection, filter) = (source.into(), doc! {});
    }
    (at, filter)
}

async fn bring_keys(sample: &mut Sample, at: &Namespace, keys: Vec<Document>) -> Answer<u64> {
    let mut added = 0;
    for keys in keys.chunks(KEYS_AT_ONCE).filter(|_| sample.is_partial(at)).collect::<Vec<_>>() {
        let single = keys[0]
            .keys()
            .next()
            .filter(|field| keys.iter().all(|key| key.len() == 1 && key.contains_key(field)));
        let filter = match single {
            Some(field) => {
                doc! { field: { "$in": keys.iter().flat_map(Document::values).collect::<Vec<_>>() } }
            }
            None => doc! { "$or": keys },
        };
        let are_all_here = single.is_some_and(|field| field == "_id")
            && sample.count(at, &filter).await == Some(keys.len() as u64);
        if !are_all_here {
            added += bring_all(sample, at, &filter, keys.len() as u64 * DOCUMENTS_PER_KEY).await?;
        }
    }
    Ok(added)
}

/// Copies all matching documents, or none if there are more than `most` or than the sample has room for.
async fn bring_all(sample: &mut Sample, at: &Namespace, filter: &Document, most: u64) -> Answer<u64> {
    let Some(size) = sample.sizes.get(at).filter(|size| !size.is_whole) else { return Ok(0) };
    let room = (sample.size * ROOM).max(LEAST_ROOM).saturating_sub(size.copied);
    let here = sample.count(at, filter).await.unwrap_or_default();
    let most = most.min(here + room).max(here);
    match sample.reader.count(at, filter, most + 1).await? {
        there if there <= here => Ok(0),
        there if there > most => Err(TOO_MANY.into()),
        _ => sample.bring(at, filter, most + 1).await,
    }
}

async fn keys_of(sample: &Sample, Reference { from: (at, field), to }: &Reference) -> Result<Vec<Document>> {
    let (mut keys, most) = (BTreeMap::new(), (sample.size * ROOM).max(LEAST_ROOM) as usize);
    if let Some(state) = sample.snapshot.get(at).filter(|_| sample.is_partial(&to.0)) {
        paths::each_value(state, |path, value| {
            if path == field && is_key(value) && keys.len() < most {
                keys.insert(comparable(value), doc! { &to.1: value });
            }
        })
        .await?;
    }
    Ok(keys.into_values().collect())
}

/// Guesses which fields a look-up's keys came from. A script that throws at the first missing document
/// reveals only one key.
async fn links_behind(
    sample: &Sample,
    observed_step: &ObservedStep<'_>,
    query: &QueryShape,
) -> Result<Vec<Reference>> {
    let [field] = &query.keyed_by[..] else { return Ok(vec![]) };
    let asked = query.keys.values().filter_map(|key| key.get(field)).filter(|value| is_key(value));
    let asked: Vec<Bson> = asked.take(32).map(crate::model::values::plain_numbers).collect();
    let (to, mut sources) = ((query.at.clone(), field.clone()), vec![]);
    for at in observed_step.activity.queries.iter().map(|query| &query.at).collect::<BTreeSet<_>>() {
        let Some(state) = sample.snapshot.get(at).filter(|state| !state.collection.is_view()) else {
            continue;
        };
        let mut held = BTreeMap::<String, BTreeSet<usize>>::new();
        paths::each_value(state, |path, value| {
            let value = crate::model::values::plain_numbers(value);
            if let Some(position) = asked.iter().position(|asked| *asked == value) {
                held.entry(path.into()).or_default().insert(position);
            }
        })
        .await?;
        sources.extend(
            held.into_iter()
                .filter(|(_, held)| held.len() == asked.len())
                .map(|(path, _)| (at.clone(), path)),
        );
    }
    sources.retain(|source| *source != to);
    let is_read = |(at, path): &(Namespace, String)| {
        observed_step.footprint.get(at).is_some_and(|touch| touch.reads.contains(path))
    };
    if sources.iter().any(is_read) {
        sources.retain(is_read);
    }
    let links = sources.into_iter().take(3).flat_map(|from| {
        // A script that goes from each parent to its children leaves out those whose parent is missing.
        let back =
            (from.1 == "_id" && to.1 != "_id").then(|| Reference { from: to.clone(), to: from.clone() });
        back.into_iter().chain([Reference { from, to: to.clone() }])
    });
    Ok(links.collect())
}
