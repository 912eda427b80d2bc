//! The last phase of a run: walks the plan, and keeps the records, the journal and the before-images.

mod bulk_records;
mod definitions;
mod phase;
mod queueing;
mod recording;
mod resuming;
mod script_runner;
mod undo;
mod walker;

pub use self::phase::apply;
