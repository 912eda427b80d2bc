//! The migrations folder: which files count, as what, and in which order.

mod discover;
mod id;

pub use discover::{Layout, is_backup, is_script};
pub use id::{INIT, Kind, ROOT, ScriptId};

pub const INDEXES: &str = "indexes";
pub const SCHEMA: &str = "_schema";
