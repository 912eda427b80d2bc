//! The differences between two snapshots.

use std::collections::{BTreeSet, HashMap};

use futures_util::{Stream, TryStreamExt};
use mongodb::bson::{Bson, Document, doc};
use serde::Serialize;

use super::{CollectionSnapshot, ScratchSnapshot, copy, snapshot::COLLECTION};
use crate::{
    error::Result,
    model::{
        footprint::Namespace,
        values::{comparable, inline, to_json},
    },
    text::Mask,
};

const MAX_FIELDS: usize = 20;
const EXAMPLE_FIELDS: usize = 4;
const EXAMPLE_WIDTH: usize = 60;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct CollectionChange {
    #[serde(skip)]
    pub at: Namespace,
    pub collection: String,
    pub inserted: u64,
    pub changed: u64,
    pub deleted: u64,
    /// The dotted paths that differ in the changed documents.
    pub fields: BTreeSet<String>,
    /// The indexes and options that were added or removed.
    pub definitions: Vec<String>,
    pub example: Option<Example>,
    /// About how many documents the same step touches in the target.
    pub in_target: Option<u64>,
}

#[derive(Serialize)]
pub struct Example {
    pub before: String,
    pub after: String,
}

/// Compares two snapshots, ignoring the order of fields. With `mask`, each change has a masked example.
pub async fn changes(
    before: &ScratchSnapshot,
    after: &ScratchSnapshot,
    mask: Option<&Mask>,
) -> Result<Vec<CollectionChange>> {
    let mut all = vec![];
    for at in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
        let (old, new) = (before.get(at), after.get(at));
        let [had, has] =
            [old, new].map(|state| state.map(CollectionSnapshot::definitions).unwrap_or_default());
        let mut change = CollectionChange::of_definitions(at, &had, &has);
        if !old.zip(new).is_some_and(|(old, new)| old.has_documents_of(new)) {
            each_pair(old, new, |old, new| change.note(Some(old), new, mask)).await?;
            each_pair(new, old, |new, old| old.map_or_else(|| change.note(None, Some(new), mask), drop))
                .await?;
        }
        if change.documents() > 0 || !change.definitions.is_empty() {
            all.push(change);
        }
    }
    Ok(all)
}

/// Visits each document of `these`, together with the document of the same `_id` in `those`.
async fn each_pair(
    these: Option<&CollectionSnapshot>,
    those: Option<&CollectionSnapshot>,
    mut visit: impl FnMut(&Document, Option<&Document>),
) -> Result<()> {
    let Some(these) = these.filter(|state| !state.collection.is_view()) else { return Ok(()) };
    let mut batches = batches(these).await?;
    while let Some(batch) = batches.try_next().await? {
        let twins = twins(&batch, those).await?;
        batch.iter().zip(&twins).for_each(|(document, twin)| visit(document, twin.as_ref()));
    }
    Ok(())
}

pub async fn batches(
    state: &CollectionSnapshot,
) -> Result<impl Stream<Item = mongodb::error::Result<Vec<Document>>> + Unpin + use<>> {
    Ok(copy::read(&state.documents, doc! {})
        .await?
        .try_chunks(copy::BATCH as usize)
        .map_err(|failure| failure.1))
}

/// For each document, the one with the same `_id` in `state`. If a time series has several, equal documents
/// are paired first.
pub async fn twins(batch: &[Document], state: Option<&CollectionSnapshot>) -> Result<Vec<Option<Document>>> {
    let key = |document: &Document| document.get("_id").map(comparable);
    let mut found: HashMap<_, Vec<Document>> = HashMap::new();
    if let Some(state) = state.filter(|state| !state.collection.is_view()) {
        let ids: Vec<&Bson> = batch.iter().filter_map(|document| document.get("_id")).collect();
        let mut read = copy::read(&state.documents, doc! { "_id": { "$in": ids } }).await?;
        while let Some(twin) = read.try_next().await? {
            found.entry(key(&twin)).or_default().push(twin);
        }
    }
    let mut twins = vec![None; batch.len()];
    for must_be_equal in [true, false] {
        for (document, twin) in batch.iter().zip(&mut twins).filter(|(_, twin)| twin.is_none()) {
            let Some(candidates) = found.get_mut(&key(document)) else { continue };
            let position = candidates.iter().position(|candidate| !must_be_equal || candidate == document);
            *twin = position.map(|position| candidates.swap_remove(position));
        }
    }
    Ok(twins)
}

/// A path, with its old and its new value.
pub type Differing<'a> = (String, Option<&'a Bson>, Option<&'a Bson>);

impl CollectionChange {
    pub(super) fn of_definitions(at: &Namespace, had: &BTreeSet<String>, has: &BTreeSet<String>) -> Self {
        let removed = had.difference(has).map(|gone| format!("removed {gone}"));
        let definitions = removed.chain(has.difference(had).map(|come| format!("added {come}"))).collect();
        Self { at: at.clone(), collection: at.to_string(), definitions, ..Self::default() }
    }

    pub fn documents(&self) -> u64 {
        self.inserted + self.changed + self.deleted
    }

    /// Whether the only change is a new, empty collection without indexes or options, such as a write and its
    /// reversal leave behind.
    pub fn is_new_and_empty(&self) -> bool {
        self.documents() == 0 && self.definitions == [format!("added {COLLECTION}")]
    }

    pub(super) fn note(&mut self, old: Option<&Document>, new: Option<&Document>, mask: Option<&Mask>) {
        let (none, mut differing) = (Document::new(), vec![]);
        differences("", old.unwrap_or(&none), new.unwrap_or(&none), &mut differing);
        match (old, new) {
            _ if differing.is_empty() => return,
            (None, _) => self.inserted += 1,
            (_, None) => self.deleted += 1,
            _ => {
                self.changed += 1;
                let room = MAX_FIELDS.saturating_sub(self.fields.len());
                let unseen: Vec<String> = differing
                    .iter()
                    .map(|(path, ..)| path.clone())
                    .filter(|path| !self.fields.contains(path))
                    .take(room)
                    .collect();
                self.fields.extend(unseen);
            }
        }
        if let (None, Some(mask)) = (&self.example, mask) {
            let shown: Vec<&Differing<'_>> =
                differing.iter().filter(|(path, ..)| path != "_id").take(EXAMPLE_FIELDS).collect();
            let side = |document: Option<&Document>, values: Vec<(&str, Option<&Bson>)>| {
                let Some(document) = document else { return "(none)".into() };
                let fields = std::iter::once(("_id", document.get("_id"))).chain(values);
                let fields =
                    fields.filter_map(|(path, value)| Some(format!("{path}: {}", brief(value?, mask))));
                format!("{{ {} }}", fields.collect::<Vec<_>>().join(", "))
            };
            let before = side(old, shown.iter().map(|(path, value, _)| (path.as_str(), *value)).collect());
            let after = side(new, shown.iter().map(|(path, _, value)| (path.as_str(), *value)).collect());
            self.example = Some(Example { before, after });
        }
    }
}

pub fn brief(value: &Bson, mask: &Mask) -> String {
    let text = mask.apply(&match value {
        Bson::ObjectId(id) => format!("ObjectId('{id}')"),
        other => inline(&to_json(other)),
    });
    match text.char_indices().nth(EXAMPLE_WIDTH) {
        Some((cut, _)) => format!("{}…", &text[..cut]),
        None => text,
    }
}

pub fn differences<'a>(prefix: &str, old: &'a Document, new: &'a Document, found: &mut Vec<Differing<'a>>) {
    for field in old.keys().chain(new.keys().filter(|field| !old.contains_key(field))) {
        match (old.get(field), new.get(field)) {
            (Some(Bson::Document(old)), Some(Bson::Document(new))) => {
                differences(&format!("{prefix}{field}."), old, new, found)
            }
            (Some(old), Some(new)) if is_same(old, new) => {}
            (old, new) => found.push((format!("{prefix}{field}"), old, new)),
        }
    }
}

/// Compares values with their types. The order of fields is ignored, and NaN equals NaN.
pub fn is_same(old: &Bson, new: &Bson) -> bool {
    match (old, new) {
        (Bson::Double(old), Bson::Double(new)) => old == new || (old.is_nan() && new.is_nan()),
        (Bson::Array(old), Bson::Array(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| is_same(old, new))
        }
        (Bson::Document(old), Bson::Document(new)) => {
            old.len() == new.len()
                && old.iter().all(|(field, old)| new.get(field).is_some_and(|new| is_same(old, new)))
        }
        _ => old == new,
    }
}
