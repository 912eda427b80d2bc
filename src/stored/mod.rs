//! The state as plain values, which `state` reads and writes.

mod attempt;
mod backfill;
mod kept;
mod project;
mod record;
mod retrace;
mod values;

pub use self::{attempt::*, backfill::Backfill, kept::*, project::*, record::*, retrace::retrace, values::*};
