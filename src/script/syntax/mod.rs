//! Parses text into a checked syntax tree.

mod early_errors;
mod nesting;
mod parse;
mod tree;
mod typescript;

pub use self::{
    parse::*,
    tree::*,
    typescript::{Decorators, Dialect, METADATA, first_decorator, refuse_decorators},
};
