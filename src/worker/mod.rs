//! The mongosh worker and its protocol.

pub mod console;
mod home;
mod host;
mod launch;
mod output;
mod prelude;
mod protocol;
mod trace;
mod worker;

pub use self::{
    host::Host,
    launch::{ConnectOptions, find},
    protocol::{Answers, Call, Fault, Reply, Seen},
    worker::Worker,
};
