//! Everything that reads JavaScript: exports, what each one reaches, comparison and runnable source.

mod acting;
mod analyzer;
mod awaits;
mod bundle;
mod canonical;
mod code;
mod compare;
pub mod draft;
mod early_errors;
pub mod effects;
mod global_scope;
pub mod legacy;
mod listing;
mod load;
mod lower;
mod module;
pub mod native;
mod nesting;
mod nodes;
mod parse;
mod reach;
mod runnable;
#[cfg(test)]
mod tests;
mod unawaited;
mod uses;

use std::sync::Arc;

use serde::Serialize;

pub use self::{
    analyzer::Analyzer, bundle::Bundle, code::Code, compare::Difference, load::Loader, module::Role,
    runnable::Program,
};
use crate::project::ScriptId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Export {
    Test,
    Up,
    Down,
}

impl Export {
    pub const ALL: [Self; 3] = [Self::Test, Self::Up, Self::Down];

    pub fn name(self) -> &'static str {
        match self {
            Self::Test => "test",
            Self::Up => "up",
            Self::Down => "down",
        }
    }
}

/// A script that parsed, from a file or from the database. It keeps text, not syntax trees,
/// since most scripts of most runs are only compared by hash.
#[derive(Debug, Clone)]
pub struct Script {
    pub id: ScriptId,
    pub bundle: Arc<Bundle>,
    /// Of the bundle.
    pub hash: String,
    pub description: Option<String>,
    pub idempotent: bool,
    pub irreversible: bool,
    /// Still as `miri create` wrote it.
    pub draft: bool,
    pub has_down: bool,
}

/// Runs `work` with stack enough to walk a tree of the greatest allowed depth.
pub fn with_deep_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(32 << 20, 64 << 20, work)
}
