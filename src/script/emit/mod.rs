//! The source that the worker runs.

mod async_tracking;
mod common_js;
mod function_text;
pub mod global_scope;
mod implicit_awaits;
pub mod native;
mod node_files;
mod nodes;
mod program;
mod translation;
pub mod traps;
mod wiring;
mod wrapper;

pub use self::{
    native::native_program,
    node_files::NodeFiles,
    program::{MODEL_PREFIX, NativeProgram, Program, VariableOverrides},
    wrapper::shell_program,
};
