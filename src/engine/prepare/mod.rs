//! The first phase of a run: reads the state, makes the plan, and finds out what it would do. No data changes here.

mod checkout;
mod input;
mod occupancy;
mod phase;
mod prechecks;
mod preview;
mod privileges;
mod shell_parts;
mod snapshot;
mod stored_code;
mod undo;
mod unimported;

pub use self::{
    input::{Gathered, gather},
    phase::{Prepared, prepare},
    privileges::lacking_privileges,
    snapshot::StateSnapshot,
};
