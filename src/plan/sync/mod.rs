//! What `sync`, its parts and `baseline` do.

mod index_facts;
mod index_timing;
mod older_checkout;
mod options;
mod order;
mod schema_timing;
mod scripts;
mod timetable;
mod upcoming;

pub use self::{
    options::{SyncOptions, SyncScope},
    order::plan,
    scripts::baseline,
};
