//! What a checkout must know of the later patches that its database has.

use super::index_facts::{becomes_unique, keys};
use crate::{
    definitions::{indexes::IndexDiff, selection::Piece},
    model::footprint::{CollectionUse, Footprint, Namespace, shared},
    plan::{PlanInput, patches_ahead},
};

/// What the applied patches have done that only a later checkout has.
pub fn later_work(input: &PlanInput) -> Footprint {
    let (mut all, ahead) = (Footprint::default(), patches_ahead(&input.entries));
    input
        .history
        .applied()
        .filter(|(_, member, _)| ahead.contains(&member.id))
        .for_each(|(_, _, applied)| all.add(&applied.ran.up));
    all
}

/// An older checkout still declares the unique indexes on fields that those patches have removed.
pub fn indexes_on_removed_fields(input: &PlanInput) -> Vec<Piece> {
    let later = later_work(input);
    let is_outdated = |row: &&IndexDiff| {
        let removed = later
            .get(&Namespace { database: String::new(), collection: row.collection.clone() })
            .map(CollectionUse::removed_fields);
        becomes_unique(row)
            && row
                .wanted()
                .zip(removed)
                .is_some_and(|(index, removed)| !shared(&keys(index), &removed).is_empty())
    };
    input.catalog.indexes.iter().filter(is_outdated).filter_map(IndexDiff::build_piece).collect()
}
