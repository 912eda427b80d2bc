//! Text to a checked syntax tree.

mod early_errors;
mod nesting;
mod parse;
mod tree;

pub use self::{parse::*, tree::*};
