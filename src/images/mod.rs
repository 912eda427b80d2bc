//! Before-images: recording them while a step runs, and restoring documents and definitions from them.
//! `js-prelude/undo/` takes the images, and `plan/undo/` chooses the steps to take back.

mod after_images;
mod before_images;
mod conflicts;
mod definitions;
mod documents;
mod later_undos;
mod merge;
mod raw;
mod recorder;
mod restore;
mod shards;
mod statements;

pub use self::{
    before_images::examine,
    conflicts::{Conflict, Tally},
    later_undos::LaterUndos,
    recorder::ImageRecorder,
    restore::Restorer,
};
