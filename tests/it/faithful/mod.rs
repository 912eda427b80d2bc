//! A script does under miri what it does alone, and its undo is exact or says that it is not.

mod batching;
mod copies;
mod differential;
mod driver_versions;
mod generator;
mod scripts;
mod shell_parts;
mod undone;

use crate::{
    rig::*,
    undo::{contents, keeping, patch},
};

/// For fail points, which would reach other tests on a shared server.
fn own_server() -> Mongod {
    Mongod::replica_set(1, "127.0.0.1", &[], "").remove(0)
}

fn fail(server: &Mongod, times: i32, commands: &[&str], what: Document) {
    let mut data = doc! { "failCommands": commands };
    data.extend(what);
    server
        .admin
        .command(doc! { "configureFailPoint": "failCommand", "mode": { "times": times }, "data": data });
}
