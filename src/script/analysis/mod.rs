//! What a script exports, refers to and does.

mod analyzer;
pub mod batching;
pub mod calls;
mod code;
pub mod footprint;
mod hints;
mod module;
pub mod references;
mod side_effects;
pub mod summary;
pub mod surroundings;
pub mod top_level;

pub use self::{analyzer::Analyzer, code::*, module::*};
