//! Turns the files, the records and the options into statuses, steps and refusals. Nothing here does I/O. `status`,
//! `--dry-run`, the prompt, `rehearse` and every command that writes use it, so a preview cannot disagree with a run.

pub mod after_deploy;
pub mod background;
mod builder;
mod decide;
pub mod environments;
pub mod hazards;
pub mod history;
mod input;
pub mod lapses;
pub mod order;
mod policy;
pub mod privileges;
mod reason;
pub mod rollback;
mod script_entry;
pub mod select;
pub mod settle;
pub mod single;
pub mod squash;
pub mod status;
mod step;
pub mod sync;
#[cfg(test)]
mod tests;
pub mod undo;
mod verdict;

pub use self::{decide::*, input::*, reason::Reason, script_entry::*, step::*, verdict::*};
