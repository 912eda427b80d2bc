//! The mongosh worker and its protocol.

pub mod console;
mod launch;
mod output;
mod prelude;
mod protocol;
mod worker;

pub use self::{
    launch::{Target, find},
    protocol::{Call, Fault, Reply, Seen},
    worker::Worker,
};
