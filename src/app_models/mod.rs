//! The application's own description of its data, how the documents and the definition files differ from it, and the
//! patches that close the gap. Nothing here knows Mongoose, and nothing does I/O.

mod conversions;
mod description;
pub mod differences;
pub mod draft;
pub mod indexes;
mod place;
pub mod reused;
pub mod validator;

pub use self::{conversions::example_of, description::*, place::Place};
