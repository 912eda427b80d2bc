//! Whether two scripts are the same code, and how they differ.

mod canonical;
mod fingerprint;
mod lenient;
mod lint_fixes;
mod listing;
pub mod npm_record;
#[cfg(test)]
mod tests;

pub use self::{
    fingerprint::{ComparisonRules, Difference, difference, differing, fingerprints},
    listing::listing,
};
