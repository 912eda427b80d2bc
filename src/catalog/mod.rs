//! Reads and changes the collections, indexes, validators and views of a server.

pub mod collations;
mod collections;
pub mod indexes;
pub mod schemas;
pub mod search;
mod server;
pub mod stakes;

pub use self::{collections::collections, server::Catalog};
