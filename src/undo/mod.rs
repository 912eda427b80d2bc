//! Before-images: keeping them while a step runs, and taking the step back from them. `docs/undo.md` says what
//! is promised, and `js-prelude/undo/` takes the images.

mod definitions;
mod documents;
mod images;
mod keeper;
mod merge;
mod raw;
mod restore;
mod seal;
pub mod timeline;

pub use self::{
    images::{count_documents, measure},
    keeper::Keeper,
    restore::{Conflict, Restorer, Tally},
};
