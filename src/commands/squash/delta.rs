//! Computes the changes that the squashed scripts make, starting from the database that the init scripts and
//! the index and schema files create.

use std::collections::{BTreeSet, HashMap};

use mongodb::bson::{Bson, Document, doc};

use super::{
    compare::{Aspect, Differences, Generated, Token},
    contents::{Content, DatabaseContents, exactly, leaves},
    replay::Replay,
};
use crate::definitions::schema::without_defaults;

/// The options that `collMod` can change, each with the value that resets it.
fn modifiable() -> Document {
    doc! { "validator": {}, "validationLevel": "strict", "validationAction": "error" }
}

/// One operation of the squash on a collection.
pub enum Work {
    Drop,
    /// Creates the collection or view, or sets these options.
    Define(Document),
    DropIndex(String),
    Delete(Document),
    Update {
        filter: Document,
        set: Document,
        unset: Document,
    },
    Insert(Vec<Document>),
    CreateIndexes(Vec<Document>),
}

/// A query that finds an init script's document, whose id differs in each database.
pub struct Lookup {
    pub id: String,
    pub is_text: bool,
    pub collection: String,
    pub filter: Document,
}

#[derive(Default)]
pub struct Delta {
    /// The look-ups of the ids that `steps` refer to.
    pub lookups: Vec<Lookup>,
    /// The operations, each with the name of its collection.
    pub steps: Vec<(String, Work)>,
}

fn by_id(content: &Content) -> HashMap<Option<String>, &Document> {
    content.documents.iter().map(|document| (document.get("_id").map(exactly), document)).collect()
}

fn is_same(ours: Option<&Bson>, theirs: Option<&Bson>) -> bool {
    ours.map(exactly) == theirs.map(exactly)
}

impl Delta {
    /// `unsteady` is what the init scripts do differently each time, which therefore cannot identify a
    /// document.
    pub fn of(replay: &Replay, generated: &Generated, unsteady: &Differences) -> Self {
        let (mut delta, absent) = (Self::default(), Content::default());
        let fixed = |content: &Content| {
            let options = without_defaults(&content.collection.options).into_iter();
            exactly(
                &options.filter(|(name, _)| !modifiable().contains_key(name)).collect::<Document>().into(),
            )
        };
        let stays = |name: &String| {
            replay
                .before
                .get(name)
                .zip(replay.after.get(name))
                .is_some_and(|(old, new)| fixed(old) == fixed(new))
        };
        delta
            .steps
            .extend(replay.before.keys().filter(|name| !stays(name)).map(|name| (name.clone(), Work::Drop)));
        let mut contents: Vec<_> = replay.after.iter().collect();
        contents.sort_by_key(|(_, content)| content.collection.is_view());
        for (name, new) in contents {
            let old = replay.before.get(name).filter(|_| stays(name));
            let finder = SeedFinder { name, among: old.unwrap_or(&absent), generated, unsteady };
            let documents = delta.documents(&finder, new);
            delta
                .steps
                .extend(with_definitions(old, new, documents).into_iter().map(|work| (name.clone(), work)));
        }
        let written = delta.written();
        let values = written.values().flat_map(|content| &content.documents).flat_map(Document::values);
        let ids = values.flat_map(leaves).filter_map(|value| match generated.token(value)? {
            Token::Id(id) => Some(id),
            Token::Time(_) => None,
        });
        let mut used: BTreeSet<String> = ids.collect();
        delta.lookups.retain(|lookup| used.remove(&lookup.id));
        delta
    }

    fn documents(&mut self, finder: &SeedFinder<'_>, new: &Content) -> Vec<Work> {
        let (had, has) = (by_id(finder.among), by_id(new));
        let (mut deletions, mut updates) = (vec![], vec![]);
        for old in &finder.among.documents {
            let Some(new) = has.get(&old.get("_id").map(exactly)) else {
                deletions.push(Work::Delete(finder.filter(old, old)));
                continue;
            };
            if let Some((id, Some(Token::Id(token)))) =
                old.get("_id").map(|id| (id, finder.generated.token(id)))
            {
                let (collection, filter) = (finder.name.into(), finder.filter(old, new));
                self.lookups.push(Lookup { id: token, is_text: id.as_str().is_some(), collection, filter });
            }
            let changed = new.iter().filter(|(field, value)| !is_same(old.get(field), Some(value)));
            let set: Document = changed.map(|(field, value)| (field.clone(), value.clone())).collect();
            let gone = old.keys().filter(|field| !new.contains_key(field));
            let unset: Document = gone.map(|field| (field.clone(), 1.into())).collect();
            if !set.is_empty() || !unset.is_empty() {
                updates.push(Work::Update { filter: finder.filter(old, new), set, unset });
            }
        }
        let added =
            new.documents.iter().filter(|document| !had.contains_key(&document.get("_id").map(exactly)));
        let added = Some(added.cloned().collect::<Vec<_>>()).filter(|added| !added.is_empty());
        deletions.into_iter().chain(updates).chain(added.map(Work::Insert)).collect()
    }

    /// Everything that the squash would write, as a `DatabaseContents` that can be compared.
    pub fn written(&self) -> DatabaseContents {
        let mut contents = DatabaseContents::new();
        for (name, work) in &self.steps {
            let Content { definitions, documents, .. } = contents.entry(name.clone()).or_default();
            match work {
                Work::Drop => definitions.extend(["dropped".into()]),
                Work::Define(options) => definitions.extend([exactly(&options.into())]),
                Work::DropIndex(name) => definitions.extend([name.clone()]),
                Work::CreateIndexes(specs) => {
                    definitions.extend(specs.iter().map(|spec| exactly(&spec.into())))
                }
                Work::Delete(_) => documents.push(Document::new()),
                Work::Update { set, .. } => documents.push(set.clone()),
                Work::Insert(added) => documents.extend(added.iter().cloned()),
            }
        }
        contents
    }
}

/// Adds the work on options and indexes around `documents`. Options come first and new indexes last, but a
/// validator that the documents would fail comes after both.
fn with_definitions(old: Option<&Content>, new: &Content, documents: Vec<Work>) -> Vec<Work> {
    let mut options = new.collection.options.clone();
    if options.contains_key("timeseries") {
        options.remove("clusteredIndex");
    }
    if let Some(old) = old {
        let wanted = modifiable().into_iter().filter_map(|(name, default)| {
            let [had, has] =
                [old, new].map(|content| content.collection.options.get(&name).unwrap_or(&default).clone());
            (exactly(&had) != exactly(&has)).then_some((name, has))
        });
        options = wanted.collect();
    }
    let validator = new.breaks_validator.then(|| options.remove("validator")).flatten();
    let lacking = |these: &[Document], those: &[Document]| -> Vec<Document> {
        let lacks =
            |spec: &&Document| those.iter().all(|other| exactly(&other.into()) != exactly(&(*spec).into()));
        let mut specs: Vec<Document> = these.iter().filter(lacks).cloned().collect();
        specs.iter_mut().for_each(|spec| drop(spec.remove("v")));
        specs
    };
    let had = old.map_or(&[][..], |old| &old.collection.indexes);
    let name_of = |spec: Document| spec.get_str("name").unwrap_or_default().to_owned();

    let mut all = Vec::from_iter((old.is_none() || !options.is_empty()).then_some(Work::Define(options)));
    all.extend(lacking(had, &new.collection.indexes).into_iter().map(name_of).map(Work::DropIndex));
    all.extend(documents);
    all.extend(
        Some(lacking(&new.collection.indexes, had))
            .filter(|specs| !specs.is_empty())
            .map(Work::CreateIndexes),
    );
    all.extend(validator.map(|validator| Work::Define(doc! { "validator": validator })));
    all
}

/// Finds an init script's document again in another database.
struct SeedFinder<'a> {
    name: &'a str,
    among: &'a Content,
    generated: &'a Generated,
    unsteady: &'a Differences,
}

impl SeedFinder<'_> {
    /// A filter for the document. It uses a single unchanged field if one identifies the document, so that a
    /// retry finds the document too.
    fn filter(&self, old: &Document, new: &Document) -> Document {
        let is_steady = |(field, value): &(&String, &Bson)| {
            !self.unsteady.contains(&(self.name.into(), Aspect::Field((*field).clone())))
                && leaves(value).all(|leaf| self.generated.token(leaf).is_none())
        };
        let is_telling = |(field, value): &(&String, &Bson)| {
            let is_shared =
                || self.among.documents.iter().filter(|other| other.get(field) == Some(value)).count() > 1;
            *field == "_id" || (is_same(new.get(field), Some(value)) && !is_shared())
        };
        let steady: Vec<_> = old.iter().filter(is_steady).collect();
        let chosen = steady.iter().copied().find(is_telling).map_or(steady.clone(), |only| vec![only]);
        let condition = |value: &Bson| match value {
            Bson::Document(_) | Bson::RegularExpression(_) => doc! { "$eq": value }.into(),
            plain => plain.clone(),
        };
        chosen.into_iter().map(|(field, value)| (field.clone(), condition(value))).collect()
    }
}
