//! Which background patches a command queues, and which it has to finish. `docs/concepts/background.md` has the rules.

mod needs;
mod queue;
mod refusals;

pub use self::{
    needs::{must_follow, whole_footprint},
    queue::*,
    refusals::*,
};
