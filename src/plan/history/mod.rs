//! The project's patches in the order in which documents went through them, with their footprints.

mod later_patch;
pub mod overlap;
mod patches;

pub use self::{
    later_patch::LaterPatch,
    patches::{Application, Backlog, Member, PatchHistory},
};
