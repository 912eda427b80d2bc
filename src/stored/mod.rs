//! The state as plain values, which `state` reads and writes.

mod attempt;
mod project;
mod record;
mod retrace;
mod values;

pub use self::{attempt::*, project::*, record::*, retrace::retrace, values::*};
