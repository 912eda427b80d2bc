//! What miri keeps in the database: records, the journal and the lock. `docs/reference/state.md` has the format.

mod actor;
pub mod background;
pub mod checkpoints;
mod fence;
pub mod foreign;
pub mod git;
pub mod journal;
pub mod lock;
pub mod orphans;
pub mod projects;
pub mod records;
mod store;
pub mod takeover;
pub mod undo_records;

pub use self::{
    actor::current_actor,
    fence::{Fence, Lane, lost},
    store::{Store, along_ids},
};
