//! The state as plain values, which `state` reads and writes.

mod attempt;
mod record;
mod values;

pub use self::{attempt::*, record::*, values::*};
