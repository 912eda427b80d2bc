//! `miri status`: where each script stands, and with `--check` each index and schema too. It writes nothing.

mod command;
mod rows;

pub use self::{
    command::{StatusCommand, StatusOptions, StatusReport},
    rows::{ScriptStatus, describe},
};
