//! Indexes, collection options and views: their files, their pure diffs, and applying them.

mod collation;
pub mod files;
pub mod indexes;
pub mod schema;
mod server;
pub mod stakes;
pub mod values;

pub use self::{collation::Collations, server::*};
