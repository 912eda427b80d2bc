//! Declared indexes: their definitions, the diff against the server (pure), and applying it.

pub mod apply;
mod build;
mod definition;
mod diff;
mod duplicates;
pub mod live;
mod shape;
pub mod shard_key;
mod stand_in;

pub use self::{
    definition::IndexFile,
    diff::{Fix, Row, spare},
};
