//! The migrations folder: which files count, as what, and in which order.

mod discover;
pub mod model_files;

pub use discover::{Layout, is_backup};

pub const INDEXES: &str = "indexes";
pub const SCHEMA: &str = "_schema";
pub const SEARCH: &str = "_search";
pub const EXAMPLES: &str = "_tests";
