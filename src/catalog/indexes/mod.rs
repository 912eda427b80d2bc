//! Reads, builds and drops the indexes of a server.

pub mod apply;
mod build;
mod duplicates;
pub mod live;
