//! What `miri undo` takes back, and what it has to leave.

pub mod one_patch;
mod planner;
pub mod queued;
mod step;
pub mod timeline;

pub use self::{
    planner::plan,
    step::{LeftBehind, UndoCommand, UndoInput, UndoOptions, UndoStep},
};
