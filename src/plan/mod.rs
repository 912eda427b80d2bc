//! Pure: plain values in, one ordered list of steps out. `status`, `--dry-run`, the prompt, `rehearse`
//! and every command that writes read it, so a preview cannot disagree with a run.

pub mod catalog;
mod draft;
mod entry;
pub mod environments;
pub mod lineage;
pub mod order;
pub mod privileges;
pub mod repair;
pub mod rollback;
pub mod select;
pub mod single;
mod situation;
pub mod squash;
mod step;
pub mod sync;
#[cfg(test)]
mod tests;

pub use self::{entry::*, situation::*, step::*};
