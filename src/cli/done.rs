//! The end of a command, as the command line needs it.

use serde_json::{Value, json};

use super::brief::Brief;
use crate::error::Error;

/// The exit code of a command that worked, and found something that needs attention.
pub const FOUND_SOMETHING: u8 = 3;

/// The result of a command: its JSON output and its exit code.
pub struct Done {
    /// The fields of the command's `--json` document.
    pub fields: Value,
    pub code: u8,
    /// The result in one line, for the summary of many databases. Without it, the whole output is shown there.
    pub brief: Option<Brief>,
}

impl Done {
    /// For a command that has a result to show although it failed.
    pub fn failed_with(mut self, error: &Error) -> Self {
        (self.fields["error"], self.code) = (json!(error), error.kind().exit_code());
        self
    }

    pub fn found_something(self, has_found: bool) -> Self {
        Self { code: if has_found && self.code == 0 { FOUND_SOMETHING } else { self.code }, ..self }
    }

    pub fn has_failed(&self) -> bool {
        ![0, FOUND_SOMETHING].contains(&self.code)
    }
}

impl From<Value> for Done {
    fn from(fields: Value) -> Self {
        Self { fields, code: 0, brief: None }
    }
}
