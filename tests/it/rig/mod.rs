//! Real servers on loopback, and projects that drive the real binary. The benchmarks use it too.
//! A program that is missing fails the test.

pub mod crash;
pub mod database;
pub mod imitation;
pub mod mongod;
pub mod process;
pub mod project;
pub mod proxy;
pub mod search_service;
pub mod sshd;
pub mod terminal;
pub mod tls;

pub use mongodb::bson::{Bson, Document, doc};
pub use serde_json::{Value, json};

pub use self::{
    mongod::Mongod,
    process::{Ran, Running, has_mongosh_2_0, wait_until},
    project::{Project, marker},
};
