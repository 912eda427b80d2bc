//! The mongosh and Node.js processes of a run, and the calls of scripts in them.

mod long_writes;
mod model_programs;
mod pool;
mod processes;
mod safeguards;
mod tests_ahead;

pub use self::{
    model_programs::model_programs,
    pool::{Purpose, ScriptCall, Workers},
    processes::WorkerProcesses,
    safeguards::Safeguards,
    tests_ahead::TestsAhead,
};
