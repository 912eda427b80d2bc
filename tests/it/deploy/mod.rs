//! Hosted servers, shards, newer servers, pods and proxies. What cannot run on loopback is imitated in front of a real mongod.

mod builds;
mod hosted;
mod pods;
mod search;
mod shapes;
mod shards;
mod srv;

use crate::rig::{imitation::*, *};

fn unchanged(_: &mut Document) {}
