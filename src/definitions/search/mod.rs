//! Search and vector indexes: their files, what the server says of them, and the differences.

mod diff;
mod file;
mod listed;
mod meaning;

pub use self::{
    diff::{SearchDiff, diff},
    file::{SearchFile, render},
    listed::{Build, Listed},
    meaning::is_same,
};
