//! `miri inspect` and `miri schema infer`, which read a collection's documents to tell what they look like.

mod command;
mod infer;
mod report;
pub mod scan;
mod validation;

pub use self::{
    command::InspectOptions,
    infer::infer_schema,
    report::{FieldReport, Inspection, OddField, ValidatorReport, Violation},
};
