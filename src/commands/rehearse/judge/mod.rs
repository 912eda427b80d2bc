//! What each step of the rehearsed sync did, and what is wrong with it.

mod definitions;
pub mod estimate;
mod loops;
mod losses;
mod probe;
mod scans;
mod shards;
mod undo;

pub use self::probe::{Probe, Rules};
