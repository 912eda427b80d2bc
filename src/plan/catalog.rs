//! The steps on collections, indexes, validators and views.

use std::collections::BTreeSet;

use crate::{
    catalog::{indexes, schema},
    event,
};

/// The files, compared with the server.
#[derive(Clone, Default)]
pub struct Catalog {
    pub indexes: Vec<indexes::Row>,
    pub schemas: Vec<schema::Row>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// The missing ones. Unless `validated`, those that scripts will write to come without their validators.
    Collections {
        validated: bool,
    },
    Indexes,
    /// Options, validators and views.
    Schemas,
}

#[derive(Clone)]
pub enum Change {
    Schema(Box<schema::Row>),
    /// All rows of one collection, which are built together.
    Indexes(Vec<indexes::Row>),
}

/// What a recheck leaves alone.
#[derive(Debug, Clone, Default)]
pub struct Limits {
    /// Whatever would take something back: the checkout is older than the database.
    pub only_adds: bool,
    /// These collections, since a patch renames another to them, or has taken them.
    pub except: BTreeSet<String>,
    /// The missing collections whose validators need not wait, since no pending script writes to them.
    pub untouched: BTreeSet<String>,
}

impl Catalog {
    /// Also returns the steps that `only_adds` holds back.
    pub fn within(mut self, limits: &Limits) -> (Self, Vec<event::Step>) {
        self.indexes.retain(|row| !limits.except.contains(&row.collection));
        self.schemas.retain(|row| !limits.except.contains(&row.name));
        self.schemas.iter_mut().for_each(|row| row.is_untouched = limits.untouched.contains(&row.name));
        if !limits.only_adds {
            return (self, vec![]);
        }
        // A lifetime that the later checkout has taken out would delete again.
        let only_adds = |row: &indexes::Row| matches!(&row.fix, indexes::Fix::Create(new) if !new.shape.has("expireAfterSeconds"));
        let mut held = indexes::spare(&mut self.indexes, "held", |row| !only_adds(row));
        held.extend(
            self.schemas
                .extract_if(.., |row| !matches!(row.fix, schema::Fix::Create))
                .filter_map(|row| row.outline()),
        );
        (self, held)
    }

    pub fn has_changes_to(&self, collection: &str) -> bool {
        [Part::Indexes, Part::Schemas]
            .into_iter()
            .flat_map(|part| self.changes(part))
            .any(|change| change.outline()[0].group == collection)
    }

    pub fn changes(&self, part: Part) -> Vec<Change> {
        let schemas = self.schemas.iter().filter_map(|row| match part {
            Part::Collections { validated: false } if row.is_missing_collection() && !row.is_untouched => {
                Some(row.unvalidated())
            }
            Part::Collections { .. } if row.is_missing_collection() => Some(row.clone()),
            _ => (part == Part::Schemas).then(|| row.clone()),
        });
        let indexes =
            self.indexes.chunk_by(|a, b| a.collection == b.collection).filter(|_| part == Part::Indexes);
        let all = schemas
            .map(|row| Change::Schema(row.into()))
            .chain(indexes.map(|rows| Change::Indexes(rows.into())));
        all.filter(|change| !change.outline().is_empty()).collect()
    }
}

impl Change {
    pub fn outline(&self) -> Vec<event::Step> {
        match self {
            Self::Schema(row) => row.outline().into_iter().collect(),
            Self::Indexes(rows) => rows.iter().filter_map(indexes::Row::outline).collect(),
        }
    }
}
