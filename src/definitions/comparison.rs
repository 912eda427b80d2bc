//! The definition files compared with the server, and the changes that follow. The engine knows definitions only
//! through the types of this file, whatever their kind.

use std::collections::BTreeSet;

use super::{
    indexes::{self, IndexFile},
    schema::{self, SchemaFile},
    search::{SearchDiff, SearchFile},
    selection::{Lapse, Piece, Selection},
};
use crate::{event, model::stored::StepKind};

/// The definition files that a command works on.
#[derive(Default)]
pub struct DefinitionFiles<'a> {
    pub indexes: Vec<&'a IndexFile>,
    pub schemas: Vec<&'a SchemaFile>,
    pub search: Vec<&'a SearchFile>,
}

impl DefinitionFiles<'_> {
    /// The collections whose indexes, of either kind, these files manage.
    pub fn indexed_collections(&self) -> Vec<&str> {
        let ordinary = self.indexes.iter().map(|file| file.collection.as_str());
        ordinary.chain(self.search.iter().map(|file| file.collection.as_str())).collect()
    }
}

/// The files, compared with the server.
#[derive(Clone, Default)]
pub struct Comparison {
    pub indexes: Vec<indexes::IndexDiff>,
    pub schemas: Vec<schema::SchemaDiff>,
    pub search: Vec<SearchDiff>,
}

/// The kind of definitions that one step of a sync brings up to date.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// The missing collections. Unless `validated` is set, those that scripts will write to are created
    /// without their validators.
    Collections {
        validated: bool,
    },
    Indexes,
    /// Options, validators and views.
    Schemas,
    SearchIndexes,
}

/// A change to the schema or the indexes of one collection.
#[derive(Clone)]
pub enum DefinitionChange {
    Schema(Box<schema::SchemaDiff>),
    /// The diffs of all indexes of one collection, which are built together.
    Indexes(Vec<indexes::IndexDiff>),
    SearchIndex(Box<SearchDiff>),
}

/// The changes that a `PlanStep::Recheck` must leave out.
#[derive(Debug, Clone, Default)]
pub struct Limits {
    /// Nothing is changed or removed, because the checkout is older than the database.
    pub only_adds: bool,
    /// The collections to leave alone, because a patch renames another collection to them, or has removed
    /// them.
    pub except: BTreeSet<String>,
    /// The missing collections whose validators need not wait, since no pending script writes to them.
    pub untouched: BTreeSet<String>,
    /// Leaves out the changes that the plan makes at another moment, or not at all.
    pub selection: Selection,
}

impl Comparison {
    /// Leaves out the changes that `limits` forbid, and returns the rest with the steps that `only_adds`
    /// holds back.
    pub fn within(mut self, limits: &Limits) -> (Self, Vec<event::Step>) {
        self.indexes.retain(|row| !limits.except.contains(&row.collection));
        self.schemas.retain(|row| !limits.except.contains(&row.name));
        self.search.retain(|row| {
            !limits.except.contains(&row.collection) && limits.selection.includes(&row.piece())
        });
        self.schemas.iter_mut().for_each(|row| row.is_untouched = limits.untouched.contains(&row.name));
        self.indexes.iter_mut().for_each(|row| row.select(&limits.selection));
        self.schemas.iter_mut().for_each(|row| row.select(&limits.selection));
        if !limits.only_adds {
            return (self, vec![]);
        }
        // A TTL index that the later checkout has removed would start deleting documents again.
        let only_adds = |row: &indexes::IndexDiff| matches!(&row.fix, indexes::IndexFix::Create(new) if !new.shape.has("expireAfterSeconds"));
        let mut held = indexes::spare(&mut self.indexes, "held", |row| !only_adds(row));
        held.extend(
            self.schemas
                .extract_if(.., |row| !matches!(row.fix, schema::SchemaFix::Create))
                .filter_map(|row| row.outline()),
        );
        held.extend(self.search.extract_if(.., |row| row.live.is_some()).filter_map(|row| row.outline()));
        (self, held)
    }

    /// The constraints that an earlier run has loosened, and not tightened yet.
    pub fn lapses(&self) -> Vec<Lapse> {
        let of_indexes = self.indexes.iter().filter_map(indexes::IndexDiff::lapse);
        of_indexes.chain(self.schemas.iter().filter_map(schema::SchemaDiff::lapse)).collect()
    }

    pub fn has_changes_to(&self, collection: &str) -> bool {
        Part::ALL
            .into_iter()
            .flat_map(|part| self.changes(part))
            .any(|change| change.collection() == collection)
    }

    pub fn changes(&self, part: Part) -> Vec<DefinitionChange> {
        let schemas = self.schemas.iter().filter_map(|row| match part {
            Part::Collections { validated: false } if row.is_missing_collection() && !row.is_untouched => {
                Some(row.unvalidated())
            }
            Part::Collections { .. } if row.is_missing_collection() => Some(row.clone()),
            _ => (part == Part::Schemas).then(|| row.clone()),
        });
        let indexes =
            self.indexes.chunk_by(|a, b| a.collection == b.collection).filter(|_| part == Part::Indexes);
        let search = self.search.iter().filter(|_| part == Part::SearchIndexes);
        let all = schemas
            .map(|row| DefinitionChange::Schema(row.into()))
            .chain(indexes.map(|rows| DefinitionChange::Indexes(rows.into())))
            .chain(search.map(|row| DefinitionChange::SearchIndex(row.clone().into())));
        all.filter(|change| !change.outline().is_empty()).collect()
    }
}

impl Part {
    /// The parts that together make every change.
    pub const ALL: [Self; 3] = [Self::Indexes, Self::Schemas, Self::SearchIndexes];

    /// Whether pieces of this kind are carried out in this part.
    pub fn covers(self, piece: &Piece) -> bool {
        self == match piece {
            Piece::Build { .. } | Piece::Removal { .. } => Self::Indexes,
            Piece::Option { .. } => Self::Schemas,
            Piece::SearchIndex { .. } => Self::SearchIndexes,
        }
    }
}

impl DefinitionChange {
    pub fn collection(&self) -> &str {
        match self {
            Self::Schema(row) => &row.name,
            Self::SearchIndex(row) => &row.collection,
            Self::Indexes(rows) => rows.first().map_or("", |row| &row.collection),
        }
    }

    /// The kind of step that its undo record names.
    pub fn kind(&self) -> StepKind {
        match self {
            Self::Schema(_) => StepKind::Schema,
            // An older miri could not read a new kind.
            Self::Indexes(_) | Self::SearchIndex(_) => StepKind::Indexes,
        }
    }

    /// A key that is equal for two changes to the same kind of definition on the same collection.
    pub fn subject(&self) -> (std::mem::Discriminant<Self>, String) {
        (std::mem::discriminant(self), self.collection().into())
    }

    /// The actions that the user's roles must allow on the collection.
    pub fn privileges(&self) -> Vec<&'static str> {
        match self {
            Self::Schema(row) => row.privileges().into(),
            Self::SearchIndex(row) => row.privileges().into(),
            Self::Indexes(rows) => rows.iter().flat_map(indexes::IndexDiff::privileges).copied().collect(),
        }
    }

    /// The step that takes several commands, so that a failure between them leaves it partly done.
    pub fn fragile_step(&self) -> Option<event::Step> {
        match self {
            Self::Schema(_) => None,
            Self::Indexes(rows) => {
                rows.iter().find(|row| matches!(row.fix, indexes::IndexFix::Replace(_)))?.outline()
            }
            Self::SearchIndex(row) => row.outline().filter(|step| step.action == event::Action::Replace),
        }
    }

    pub fn outline(&self) -> Vec<event::Step> {
        match self {
            Self::Schema(row) => row.outline().into_iter().collect(),
            Self::SearchIndex(row) => row.outline().into_iter().collect(),
            Self::Indexes(rows) => rows.iter().filter_map(indexes::IndexDiff::outline).collect(),
        }
    }
}
