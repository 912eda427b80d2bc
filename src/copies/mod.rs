//! Temporary copies of a few documents, on which a script can run without touching the application's collections.
//!
//! `collections` holds the copies, `routing` sends the worker's commands to them, and `sample` chooses their
//! documents. `changes` and `filters` are pure: what a run did to the documents, and what a filter says.

pub mod changes;
mod collections;
pub mod filters;
mod routing;
mod sample;
mod statements;

pub use self::{
    collections::{Copies, MAX_DOCUMENTS},
    routing::{Phase, Router},
};
use crate::{connect::is_refusal, error::Error};

/// Why a trial ended without a result.
#[derive(Clone)]
pub enum Halt {
    /// The copies cannot show what the script would do, for this reason.
    CannotTell(String),
    /// The run itself cannot go on.
    Failed(Error),
}

/// The result of an action in a trial.
pub type Tried<T> = Result<T, Halt>;

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<mongodb::error::Error> for Halt {
    fn from(cause: mongodb::error::Error) -> Self {
        use mongodb::error::ErrorKind::{BsonDeserialization, InsertMany, Write};
        match is_refusal(&cause) || matches!(*cause.kind, BsonDeserialization(_) | InsertMany(_) | Write(_)) {
            true => {
                Self::CannotTell(format!("its documents cannot be copied: {}", Error::from(cause).message()))
            }
            false => Self::Failed(cause.into()),
        }
    }
}
