//! The binary against real mongod, mongosh and sshd. `make test` sets those up.

mod awaits;
mod backfill;
mod connections;
mod crashes;
mod daily;
mod deploy;
mod docs;
mod drivers;
mod files;
mod indexes;
mod locking;
mod output;
mod patches;
mod recovery;
mod rehearsal;
mod released;
mod rig;
mod schema;
mod scripts;
mod settings;
mod shipping;
mod state;
mod statuses;
mod tunnels;
mod worker;
mod years;
