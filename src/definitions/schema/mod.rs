//! Declared collection options, validators and views: their files, and how they differ from the server's.

mod diff;
mod file;
pub mod rules;
pub mod transition;

pub use self::{
    diff::{RETENTION_OPTIONS, SchemaDiff, SchemaFix, diff, enforced_validator, is_validation},
    file::{SchemaFile, render, without_defaults},
};
