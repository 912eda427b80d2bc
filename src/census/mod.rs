//! Counts which fields documents have, and with which types. It is given raw BSON, and does no I/O.

mod count;
mod data_keys;
pub mod infer;
pub mod oddities;
#[cfg(test)]
mod tests;

pub use self::count::{Census, Field, path_within, type_name};
