//! Declared indexes: their files, and how they differ from the server's.

pub mod diff;
pub mod file;
pub mod shape;
pub mod shard_key;
pub mod stand_in;

pub use self::{
    diff::{Index, IndexDiff, IndexFix, IndexRules, spare},
    file::IndexFile,
};
