//! Finds the collections and fields that code reads, writes and takes away.
//!
//! `interpreter` runs the code on what can be known of its values, `driver_api` turns its database calls into
//! operations, and `operations` knows what each operation does. The commands that the worker observes at run
//! time go through `operations` too.

mod budget;
mod builtins;
mod driver_api;
mod heap;
mod interpreter;
mod operations;
mod shape;
#[cfg(test)]
mod tests;

pub use self::{
    interpreter::{acting_declarations, footprints},
    operations::of_commands,
};
