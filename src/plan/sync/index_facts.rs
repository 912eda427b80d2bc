//! What the timing of an index depends on, as far as its own definition tells.

use mongodb::bson::{Bson, Document};

use crate::{
    definitions::{
        indexes::{Index, IndexDiff, IndexFix},
        schema::transition::fields_of,
    },
    model::{
        Status,
        footprint::{Fields, overlap},
        values::is_truthy,
    },
};

pub fn is_blocked_by(row: &IndexDiff, other: &IndexDiff) -> bool {
    row.to_build().zip(other.to_remove()).is_some_and(|(wanted, old)| old.blocks(wanted))
}

/// The index that the file declares in this row, as it is or as it is going to be.
pub fn declared(row: &IndexDiff) -> Option<&Index> {
    row.wanted().or(row.existing.as_ref().filter(|_| row.status == Status::Ok))
}

pub fn becomes_unique(row: &IndexDiff) -> bool {
    match &row.fix {
        IndexFix::Modify { wanted, options } => options
            .iter()
            .any(|option| ["unique", "prepareUnique"].contains(&option.as_str()) && wanted.shape.has(option)),
        _ => row.to_build().is_some_and(|wanted| wanted.shape.has("unique")),
    }
}

pub fn keys(index: &Index) -> Fields {
    fields_of(&index.keys())
}

/// The keys, and the fields that decide whether a document is in the index.
pub fn fields(index: &Index) -> Fields {
    &keys(index) | &filtered_by(index)
}

pub fn filtered_by(index: &Index) -> Fields {
    index.spec.get_document("partialFilterExpression").map(fields_of).unwrap_or_default()
}

pub fn covers(fields: &Fields, field: &str) -> bool {
    fields.iter().any(|own| overlap(own, field))
}

/// Whether the documents that lack `missing` are left out of the index, so that they cannot clash.
pub fn passes_over_missing(index: &Index, missing: &Fields) -> bool {
    !missing.is_empty()
        && ((index.shape.has("sparse") && keys(index).is_subset(missing))
            || missing.is_subset(&filtered_by(index)))
}

pub fn asks_for_absence(filter: &Document, field: &str) -> bool {
    match filter.get(field) {
        Some(Bson::Document(condition)) => condition.get("$exists").is_some_and(|exists| !is_truthy(exists)),
        condition => condition == Some(&Bson::Null),
    }
}

/// Whether the row gives documents a lifetime that they did not have, or a shorter one.
pub fn expires_more(row: &IndexDiff) -> bool {
    let Some((wanted, lifetime)) = row.wanted().and_then(|wanted| Some((wanted, wanted.lifetime()?))) else {
        return false;
    };
    let has_same_documents = |old: &&Index| {
        wanted
            .shape
            .differences(&old.shape)
            .iter()
            .all(|option| !["keys", "partialFilterExpression"].contains(&option.as_str()))
    };
    row.existing
        .as_ref()
        .filter(has_same_documents)
        .and_then(Index::lifetime)
        .is_none_or(|old| lifetime < old)
}
