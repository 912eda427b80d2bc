//! Asks the database what `plan::decide` needs to know about a step. Nothing here changes the application's data.

mod gather;
pub mod queries;
mod stranded;

pub use self::{
    gather::{by_queries, by_trials, tell},
    stranded::{StrandedDocuments, stranded_documents},
};
