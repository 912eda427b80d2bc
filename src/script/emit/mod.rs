//! The source that the worker runs.

mod async_tracking;
mod function_text;
pub mod global_scope;
mod implicit_awaits;
pub mod native;
mod node_files;
mod nodes;
mod program;
pub mod traps;
mod wiring;
mod wrapper;

pub use self::{native::native_program, node_files::NodeFiles, program::Program, wrapper::shell_program};
