//! Declared collection options, validators and views: their files, and how they differ from the server's.

mod diff;
mod file;

pub use self::{
    diff::{SchemaDiff, SchemaFix, diff},
    file::{SchemaFile, render, without_defaults},
};
