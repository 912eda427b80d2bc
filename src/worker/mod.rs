//! The mongosh worker and its protocol.

pub mod console;
mod home;
mod host;
mod launch;
mod output;
mod parts;
mod prelude;
mod process;
mod protocol;
mod trace;

pub use self::{
    host::Host,
    launch::{ConnectOptions, find},
    parts::{Feature, MissingPart},
    process::Worker,
    protocol::{Answers, Call, Fault, Reply, Seen},
};
