//! The collections and fields that code reads, writes and takes away, as a plain value.

use std::{
    collections::BTreeSet,
    sync::{Arc, LazyLock},
};

use mongodb::bson::Document;
use serde::{Deserialize, Serialize};

/// Stands for a name that is computed.
pub const ANY: &str = "*";

/// The most field names of each kind that a record stores. Without a limit, keys that are data, as in a map
/// of ids, would grow the list without end.
const MAX_STORED_FIELDS: usize = 100;

/// Dotted paths, without array positions.
pub type Fields = BTreeSet<String>;

/// A collection with its database. Either name is `ANY` if the code computes it.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Namespace {
    /// The database's name, which is empty for the target database.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub database: String,
    pub collection: String,
}

/// What happens to a collection as a whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Effect {
    Inserts,
    Deletes,
    /// The collection is dropped, or renamed to another name.
    Drops,
    /// Another collection is renamed to this one.
    Arrives,
    /// The collection's contents are replaced, as by `dropTarget` or `$out`.
    Overwrites,
    /// The collection is created, or its indexes or options change.
    Defines,
}

/// What code does to one collection.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CollectionUse {
    #[serde(flatten)]
    pub at: Namespace,
    pub reads: Fields,
    /// The fields that the code sets in existing documents.
    pub writes: Fields,
    /// The fields that the code sets in the documents that it inserts.
    pub seeds: Fields,
    /// The fields that the code removes, by unsetting or renaming them.
    pub takes: Fields,
    /// Pairs of a source field and a field that gets its value from it.
    pub moves: BTreeSet<(String, String)>,
    pub effects: BTreeSet<Effect>,
    /// Each document that the code works on matches one of these filters. Conditions that cannot be read are
    /// left out.
    #[serde(skip)]
    pub filters: Vec<Document>,
    /// The `_id`s of the documents that the code works on, if each filter names one.
    #[serde(skip)]
    pub ids: Option<BTreeSet<String>>,
    /// The `on` fields of each `$merge` into the collection, which the server wants a unique index for.
    #[serde(skip)]
    pub merge_keys: Vec<Fields>,
    /// The written fields whose new value is computed from their old one.
    #[serde(skip)]
    pub rewrites: Fields,
    /// The collections whose whole documents the code stores here, with fields that it does not name.
    #[serde(skip)]
    pub whole_documents_of: BTreeSet<Namespace>,
}

/// What a piece of code does to each collection that it uses.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Footprint(pub Vec<CollectionUse>);

/// An index that a query insists on.
#[derive(Debug, Clone, PartialEq)]
pub enum Hint {
    Keys(Fields),
    Name(String),
}

/// The footprint of each of a script's exports. Each includes the script's top level.
#[derive(Debug, Clone, Default)]
pub struct Footprints {
    pub test: Footprint,
    pub up: Footprint,
    pub down: Footprint,
}

/// Footprints that are computed on first use and then shared, since a run with nothing to do needs none.
#[derive(Debug, Clone)]
pub struct LazyFootprints(Arc<LazyLock<Arc<Footprints>, Reading>>);

type Reading = Box<dyn FnOnce() -> Arc<Footprints> + Send>;

impl LazyFootprints {
    pub fn new(read: impl FnOnce() -> Arc<Footprints> + Send + 'static) -> Self {
        Self(Arc::new(LazyLock::new(Box::new(read))))
    }

    /// The footprints as they apply to the database `target`, with the writes that the worker has `seen`
    /// added to `up`.
    pub fn within(&self, target: &Arc<str>, seen: Footprint) -> Self {
        let (code, target) = (self.clone(), target.clone());
        Self::new(move || {
            let all = [&code.test, &code.up, &code.down];
            let mut touches = all.iter().flat_map(|footprint| &footprint.0);
            if seen.0.is_empty() && touches.all(|touch| touch.at.database != *target) {
                return Arc::clone(&code.0);
            }
            let [test, mut up, down] = all.map(|footprint| footprint.seen_from(&target));
            up.add(&seen);
            Footprints { test, up, down }.into()
        })
    }
}

impl Default for LazyFootprints {
    fn default() -> Self {
        Self::new(Arc::default)
    }
}

impl std::ops::Deref for LazyFootprints {
    type Target = Footprints;

    fn deref(&self) -> &Footprints {
        &self.0
    }
}

/// Whether `inner` is a path into the field `outer`.
pub(crate) fn is_within(inner: &str, outer: &str) -> bool {
    inner.strip_prefix(outer).is_some_and(|rest| rest.starts_with('.'))
}

/// Whether one path is the other, or lies within it.
pub fn overlap(a: &str, b: &str) -> bool {
    a != ANY && (a == b || is_within(a, b) || is_within(b, a))
}

/// The fields of `these` that overlap a field of `those`.
pub fn shared(these: &Fields, those: &Fields) -> Fields {
    these.iter().filter(|this| those.iter().any(|that| overlap(this, that))).cloned().collect()
}

/// Whether the two sets overlap, or might because of a computed name.
pub fn may_share(these: &Fields, those: &Fields) -> bool {
    let is_open = |a: &Fields, b: &Fields| a.contains(ANY) && !b.is_empty();
    is_open(these, those) || is_open(those, these) || !shared(these, those).is_empty()
}

impl Namespace {
    pub fn unknown() -> Self {
        Self { database: ANY.into(), collection: ANY.into() }
    }

    pub fn is_known(&self) -> bool {
        self.database != ANY && self.collection != ANY
    }

    pub fn may_be(&self, other: &Self) -> bool {
        let fits = |a: &str, b: &str| a == b || a == ANY || b == ANY;
        fits(&self.database, &other.database) && fits(&self.collection, &other.collection)
    }
}

impl std::fmt::Display for Namespace {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.database.as_str() {
            _ if self.collection == ANY => f.write_str("a collection whose name is computed"),
            "" => f.write_str(&self.collection),
            database => write!(f, "{database}.{}", self.collection),
        }
    }
}

impl CollectionUse {
    pub fn does(&self, effect: Effect) -> bool {
        self.effects.contains(&effect)
    }

    /// The fields that the code changes in existing documents.
    pub fn changes(&self) -> Fields {
        &self.writes | &self.takes
    }

    /// The fields that are gone afterwards, without those that the code only clears before it writes them.
    pub fn removed_fields(&self) -> Fields {
        let written_anew = |field: &&String| *field != ANY && self.writes.contains(*field);
        self.takes.iter().filter(|field| !written_anew(field)).cloned().collect()
    }

    /// The arrays and sub-documents that the code writes whole, and that each filter of `test` looks into.
    pub(crate) fn reshaped_fields(&self, test: &Self) -> Fields {
        let looks_into = |filter: &Document, field: &String| {
            filter.get_document(field).is_ok_and(|condition| condition.contains_key("$elemMatch"))
                || filter.keys().any(|path| is_within(path, field) && test.reads.contains(path))
        };
        let is_reshaped = |field: &&String| {
            !test.filters.is_empty() && test.filters.iter().all(|filter| looks_into(filter, field))
        };
        self.writes.iter().filter(is_reshaped).cloned().collect()
    }

    /// Whether the code may replace the collection's documents with others.
    pub fn rebuilds_documents(&self) -> bool {
        self.does(Effect::Overwrites)
            || ((self.does(Effect::Deletes) || self.does(Effect::Drops)) && self.fills())
    }

    /// The fields whose values the code removes, or replaces without reading them.
    pub fn taken_or_overwritten(&self) -> Fields {
        let mut all = &self.takes | &(&self.writes - &self.reads);
        all.extend(self.rebuilds_documents().then(|| ANY.into()));
        all
    }

    /// Whether the code may put values into the collection.
    pub fn fills(&self) -> bool {
        !self.writes.is_empty()
            || [Effect::Inserts, Effect::Arrives, Effect::Overwrites]
                .into_iter()
                .any(|effect| self.does(effect))
    }

    pub fn is_write(&self) -> bool {
        !(self.writes.is_empty() && self.takes.is_empty() && self.effects.is_empty())
    }

    /// Whether the collection is gone afterwards.
    pub fn removes_collection(&self) -> bool {
        self.does(Effect::Drops) && !self.does(Effect::Arrives) && !self.does(Effect::Inserts)
    }

    /// Whether both may work on the same documents. They cannot if their collections differ, or if they name
    /// different `_id`s.
    pub fn may_meet(&self, other: &Self) -> bool {
        let are_apart = || {
            self.ids.as_ref().zip(other.ids.as_ref()).is_some_and(|(ours, theirs)| ours.is_disjoint(theirs))
        };
        self.at.may_be(&other.at) && !are_apart()
    }

    fn named_ids(&self) -> Option<BTreeSet<String>> {
        let id = |filter: &Document| {
            filter
                .get("_id")
                .filter(|id| id.as_str().is_some() || id.as_f64().is_some())
                .map(ToString::to_string)
        };
        self.filters.iter().map(id).collect::<Option<BTreeSet<_>>>().filter(|ids| !ids.is_empty())
    }
}

impl Footprint {
    /// The footprint of code that may do anything to any collection.
    pub fn anything() -> Self {
        let any = || Fields::from([ANY.into()]);
        Self(vec![CollectionUse {
            at: Namespace::unknown(),
            reads: any(),
            writes: any(),
            takes: any(),
            ..CollectionUse::default()
        }])
    }

    pub fn at(&mut self, at: &Namespace) -> &mut CollectionUse {
        let position = self.0.iter().position(|touch| touch.at == *at).unwrap_or_else(|| {
            self.0.push(CollectionUse { at: at.clone(), ..CollectionUse::default() });
            self.0.len() - 1
        });
        &mut self.0[position]
    }

    pub fn get(&self, at: &Namespace) -> Option<&CollectionUse> {
        self.0.iter().find(|touch| touch.at == *at)
    }

    pub fn writes(&self) -> impl Iterator<Item = &CollectionUse> {
        self.0.iter().filter(|touch| touch.is_write())
    }

    pub fn add(&mut self, other: &Self) {
        for more in other.0.iter().cloned() {
            let touch = self.at(&more.at);
            touch.reads.extend(more.reads);
            touch.writes.extend(more.writes);
            touch.seeds.extend(more.seeds);
            touch.takes.extend(more.takes);
            touch.moves.extend(more.moves);
            touch.effects.extend(more.effects);
            touch.filters.extend(more.filters);
            touch.merge_keys.extend(more.merge_keys);
            touch.rewrites.extend(more.rewrites);
            touch.whole_documents_of.extend(more.whole_documents_of);
            touch.ids = touch.named_ids();
        }
    }

    /// Works out the `ids` for comparisons, and frees spare capacity, since thousands of footprints may be
    /// kept.
    pub fn finished(mut self) -> Self {
        self.0.shrink_to_fit();
        for touch in &mut self.0 {
            touch.filters.shrink_to_fit();
            touch.ids = touch.named_ids();
        }
        self
    }

    /// The same footprint, in which a database that is named `target`, as in `getSiblingDB('shop')`, counts
    /// as the target.
    pub fn seen_from(&self, target: &str) -> Self {
        let mut renamed = self.clone();
        renamed
            .0
            .iter_mut()
            .filter(|touch| touch.at.database == target)
            .for_each(|touch| touch.at.database.clear());
        let mut merged = Self::default();
        merged.add(&renamed);
        merged
    }

    /// The part of this footprint that `known` lacks. Names that are secrets are left out, because the result
    /// is stored.
    pub fn beyond(&self, known: &Self, is_secret: impl Fn(&str) -> bool) -> Self {
        let none = CollectionUse::default();
        let each = self.0.iter().filter_map(|touch| {
            let old = known.get(&touch.at).unwrap_or(&none);
            let may_keep = |field: &String| field != ANY && !is_secret(field);
            let new = |fields: &Fields, known: &Fields| {
                fields
                    .difference(known)
                    .filter(|field| may_keep(field))
                    .take(MAX_STORED_FIELDS)
                    .cloned()
                    .collect()
            };
            let moves =
                touch.moves.difference(&old.moves).filter(|(from, to)| may_keep(from) && may_keep(to));
            let more = CollectionUse {
                at: touch.at.clone(),
                reads: new(&touch.reads, &old.reads),
                writes: new(&touch.writes, &old.writes),
                takes: new(&touch.takes, &old.takes),
                moves: moves.take(MAX_STORED_FIELDS).cloned().collect(),
                effects: &touch.effects - &old.effects,
                ..CollectionUse::default()
            };
            // If the code shows all the writes, further reads are only the look-ups of a loop.
            let adds = more.is_write() || (!known.is_readable() && !more.reads.is_empty());
            (adds && !is_secret(&touch.at.to_string())).then_some(more)
        });
        Self(each.collect())
    }

    /// Whether the footprint has no computed name.
    pub fn is_readable(&self) -> bool {
        let is_known = |touch: &CollectionUse| {
            [&touch.reads, &touch.writes, &touch.takes].iter().all(|fields| !fields.contains(ANY))
        };
        self.0.iter().all(|touch| touch.at.is_known() && is_known(touch))
    }

    /// Describes the writes, as in "users: fullName and log: deletes documents".
    pub fn describe_writes(&self) -> String {
        let each = self.writes().map(|touch| {
            let fields = touch
                .changes()
                .into_iter()
                .map(|field| if field == ANY { "computed fields".into() } else { field });
            let effects = touch.effects.iter().map(|effect| match effect {
                Effect::Inserts => "inserts documents",
                Effect::Deletes => "deletes documents",
                Effect::Drops => "drops or renames it",
                Effect::Arrives => "renames another to it",
                Effect::Overwrites => "overwrites it",
                Effect::Defines => "indexes or options",
            });
            format!(
                "{}: {}",
                touch.at,
                fields.chain(effects.map(String::from)).collect::<Vec<_>>().join(", ")
            )
        });
        each.collect::<Vec<_>>().join(" and ")
    }
}
