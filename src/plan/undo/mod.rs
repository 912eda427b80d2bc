//! What `miri undo` takes back, and what it has to leave.

mod planner;
mod step;
pub mod timeline;

pub use self::{
    planner::plan,
    step::{LeftBehind, UndoInput, UndoOptions, UndoStep},
};
