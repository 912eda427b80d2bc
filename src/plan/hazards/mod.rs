//! The ways in which a step can lose data, one in each file. They are judged from the patches' footprints and
//! declarations. Where those cannot decide, a hazard carries a filter, and `engine/evidence/` asks the database.

pub mod documents_ahead;
mod early_default;
mod first_runs;
pub mod forgotten_record;
pub mod late_merge;
pub mod namesake;
pub mod old_version;
mod queued_patch;
mod repairs;
mod replaced_collection;
mod reused_names;
mod stranded_filter;
pub mod stranding;
pub mod taken_fields;
pub mod taken_input;
pub mod unsafe_revert;
pub mod untried;
pub mod wide_up;

pub use self::{first_runs::against_first_run, repairs::against_repair};
