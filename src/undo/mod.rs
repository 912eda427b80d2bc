//! Before-images: keeping them while a step runs, and taking the step back from them. `docs/undo.md` says what
//! is promised, and `js-prelude/undo/` takes the images.

mod conflicts;
mod definitions;
mod documents;
mod images;
mod keeper;
mod later;
mod merge;
mod raw;
mod restore;
mod seal;
mod shards;
mod statements;
pub mod timeline;

pub use self::{
    conflicts::{Conflict, Tally},
    images::{count_documents, measure},
    keeper::Keeper,
    later::Later,
    restore::Restorer,
};
