//! Declared collection options and views: their definitions, the diff (pure), and applying it.

pub mod apply;
mod definition;
mod diff;

pub use self::{
    definition::{SchemaFile, pull, without_defaults},
    diff::{Fix, Row, diff},
};
use crate::{
    catalog::{self, Collations},
    error::Result,
    state::Store,
};

/// One row for each file.
pub async fn compare(store: &Store, files: &[&SchemaFile]) -> Result<Vec<Row>> {
    if files.is_empty() {
        return Ok(vec![]);
    }
    let declared =
        files.iter().filter_map(|file| file.options.get_document("collation").ok().cloned()).collect();
    let (collections, collations) =
        tokio::try_join!(catalog::collections(&store.database), Collations::ask(store, declared))?;
    Ok(files.iter().map(|file| diff(file, collections.get(&file.name), &collations)).collect())
}
