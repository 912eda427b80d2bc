//! Whether two scripts are the same code, and how they differ.

mod canonical;
mod fingerprint;
mod listing;
pub mod npm_record;

pub use self::{
    fingerprint::{Difference, difference, differing, fingerprints},
    listing::listing,
};
