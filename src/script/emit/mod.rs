//! The source that the worker runs.

mod async_tracking;
mod global_scope;
mod implicit_awaits;
pub mod native;
mod nodes;
mod program;
mod wrapper;

pub use self::{native::native_program, program::Program, wrapper::shell_program};
