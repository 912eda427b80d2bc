//! The state as plain values, which `state` reads and writes.

mod attempt;
mod backfill;
mod project;
mod queue;
mod record;
mod retrace;
mod undo_record;

pub use self::{
    attempt::*, backfill::Backfill, project::*, queue::*, record::*, retrace::retrace, undo_record::*,
};
