//! What each command does, between `cli` and the engine. Nothing here prints or prompts.

pub mod catalog;
pub mod diff;
pub mod doctor;
pub mod history;
pub mod pull;
pub mod status;
pub mod sync;
pub mod undo;
pub mod unlock;
