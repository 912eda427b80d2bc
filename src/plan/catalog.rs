//! The steps on collections, indexes, validators and views.

use crate::{
    catalog::{indexes, schema},
    event,
};

/// The files, compared with the server.
#[derive(Default)]
pub struct Catalog {
    pub indexes: Vec<indexes::Row>,
    pub schemas: Vec<schema::Row>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// The missing ones, with or without their validators.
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

impl Catalog {
    pub fn changes(&self, part: Part) -> Vec<Change> {
        let schemas = self.schemas.iter().filter_map(|row| match part {
            Part::Collections { validated: false } if row.is_missing_collection() => Some(row.unvalidated()),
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
