//! Snapshots, as sibling databases on the scratch server, and the differences between them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use futures_util::{Stream, TryStreamExt};
use mongodb::{
    Database,
    bson::{Bson, Document, doc, serde_helpers::Utf8LossyDeserialization},
};
use serde::Serialize;

use super::copy;
use crate::{
    catalog::{
        self, Collection, indexes, schema,
        values::{comparable, inline, sorted, to_json},
    },
    error::Result,
    state::Store,
    text::Mask,
};

const BATCH: usize = 500;
const MAX_FIELDS: usize = 20;
const EXAMPLE_FIELDS: usize = 4;
const EXAMPLE_WIDTH: usize = 60;

#[derive(Default, Serialize)]
pub struct Change {
    pub collection: String,
    pub inserted: u64,
    pub changed: u64,
    pub deleted: u64,
    /// Dotted paths, of the changed documents.
    pub fields: BTreeSet<String>,
    /// Indexes and options that came or went.
    pub definitions: Vec<String>,
    pub example: Option<Example>,
}

#[derive(Serialize)]
pub struct Example {
    pub before: String,
    pub after: String,
}

struct State {
    collection: Collection,
    /// Of the documents. The server has none for some kinds of collection.
    hash: Option<String>,
    definitions: BTreeSet<String>,
}

async fn states(database: &Database, store: &Store) -> Result<BTreeMap<String, State>> {
    let hashes = database.run_command(doc! { "dbHash": 1 }).await.unwrap_or_default();
    let mut states = BTreeMap::new();
    for (name, collection) in
        catalog::collections(database).await?.into_iter().filter(|(name, _)| !store.owns(name))
    {
        let mut definitions =
            BTreeSet::from([if collection.is_view { "the view" } else { "the collection" }.to_owned()]);
        for (option, value) in schema::without_defaults(&collection.options) {
            definitions.insert(format!("{option} {}", inline(&to_json(&value))));
        }
        for mut spec in indexes::live::recreatable(database, &name, &collection).await? {
            spec.remove("v");
            spec.remove("background");
            definitions.insert(format!("index {}", comparable(&sorted(&spec).into())));
        }
        let hash =
            hashes.get_document("collections").and_then(|all| all.get_str(&name)).ok().map(String::from);
        states.insert(
            name,
            State { hash: hash.or(collection.is_view.then(String::new)), collection, definitions },
        );
    }
    Ok(states)
}

/// The collections that may differ, with their state on each side.
async fn suspects(
    a: &Database,
    b: &Database,
    store: &Store,
) -> Result<Vec<(String, Option<State>, Option<State>)>> {
    let (mut a, mut b) = tokio::try_join!(states(a, store), states(b, store))?;
    let names: BTreeSet<String> = a.keys().chain(b.keys()).cloned().collect();
    let pairs = names.into_iter().map(|name| (a.remove(&name), b.remove(&name), name));
    let is_same =
        |a: &State, b: &State| a.hash.is_some() && a.hash == b.hash && a.definitions == b.definitions;
    Ok(pairs
        .filter(|(a, b, _)| !a.as_ref().zip(b.as_ref()).is_some_and(|(a, b)| is_same(a, b)))
        .map(|(a, b, name)| (name, a, b))
        .collect())
}

/// Makes `to` equal to `from`, copying only what differs.
pub async fn mirror(from: &Database, to: &Database, store: &Store) -> Result<()> {
    for (name, wanted, _) in suspects(from, to, store).await? {
        to.collection::<Document>(&name).drop().await?;
        if let Some(wanted) = wanted {
            copy::collection(from, to, &name, &wanted.collection, 0).await?;
        }
    }
    Ok(())
}

/// The order of fields aside. With `mask`, each change has an example.
pub async fn changes(
    before: &Database,
    after: &Database,
    store: &Store,
    mask: Option<&Mask>,
) -> Result<Vec<Change>> {
    let mut all = vec![];
    for (name, old, new) in suspects(before, after, store).await? {
        let mut change = Change { collection: name.clone(), ..Change::default() };
        let definitions =
            |state: &Option<State>| state.as_ref().map(|state| state.definitions.clone()).unwrap_or_default();
        let (had, has) = (definitions(&old), definitions(&new));
        change.definitions.extend(had.difference(&has).map(|gone| format!("removed {gone}")));
        change.definitions.extend(has.difference(&had).map(|come| format!("added {come}")));
        if [&old, &new].into_iter().flatten().all(|state| !state.collection.is_view) {
            let (before, after) = (before.collection(&name), after.collection(&name));
            each_pair(&before, &after, |old, new| change.note(Some(old), new, mask)).await?;
            each_pair(&after, &before, |new, old| {
                old.map_or_else(|| change.note(None, Some(new), mask), drop)
            })
            .await?;
        }
        if change.inserted + change.changed + change.deleted > 0 || !change.definitions.is_empty() {
            all.push(change);
        }
    }
    Ok(all)
}

/// Each document of `these`, with the one of the same `_id` in `those`.
async fn each_pair(
    these: &mongodb::Collection<Document>,
    those: &mongodb::Collection<Document>,
    mut visit: impl FnMut(&Document, Option<&Document>),
) -> Result<()> {
    let key = |document: &Document| document.get("_id").map(comparable);
    let mut batches = read(these, doc! {}).await?.try_chunks(BATCH).map_err(|failure| failure.1);
    while let Some(batch) = batches.try_next().await? {
        let ids: Vec<&Bson> = batch.iter().filter_map(|document| document.get("_id")).collect();
        let found = read(those, doc! { "_id": { "$in": ids } }).await?;
        let twins: HashMap<_, Document> = found.map_ok(|twin| (key(&twin), twin)).try_collect().await?;
        batch.iter().for_each(|document| visit(document, twins.get(&key(document))));
    }
    Ok(())
}

/// Old data may hold strings that are not UTF-8.
async fn read(
    collection: &mongodb::Collection<Document>,
    filter: Document,
) -> Result<impl Stream<Item = mongodb::error::Result<Document>>> {
    let lenient = collection.clone_with_type::<Utf8LossyDeserialization<Document>>();
    Ok(lenient.find(filter).batch_size(BATCH as u32 + 1).await?.map_ok(|document| document.0))
}

type Differing<'a> = (String, Option<&'a Bson>, Option<&'a Bson>);

impl Change {
    fn note(&mut self, old: Option<&Document>, new: Option<&Document>, mask: Option<&Mask>) {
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

fn brief(value: &Bson, mask: &Mask) -> String {
    let text = mask.apply(&match value {
        Bson::ObjectId(id) => format!("ObjectId('{id}')"),
        other => inline(&to_json(other)),
    });
    match text.char_indices().nth(EXAMPLE_WIDTH) {
        Some((cut, _)) => format!("{}…", &text[..cut]),
        None => text,
    }
}

fn differences<'a>(prefix: &str, old: &'a Document, new: &'a Document, found: &mut Vec<Differing<'a>>) {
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

/// Types count, the order of fields does not, and NaN is NaN.
fn is_same(old: &Bson, new: &Bson) -> bool {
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
