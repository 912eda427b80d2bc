//! Carries a plan out in three phases: `prepare` gathers the planner's input under the lock, `consent` asks where
//! that is needed, and `apply` walks the steps. `databases` runs one command on many databases.

mod apply;
mod background;
mod command;
mod consent;
pub mod databases;
pub mod evidence;
mod execute;
mod invocation;
mod job;
mod locked_run;
pub mod prepare;
mod reporter;
mod session;
mod shared_worker;
mod sources;
mod state_writer;
mod tenant;
mod trial;
mod workers;

pub use self::{
    background::{Shift, work_through_queue},
    command::{Command, TakesBack},
    execute::execute,
    invocation::Invocation,
    job::{Job, Observer, ReadOptions},
    locked_run::LockedRun,
    session::Session,
    shared_worker::SharedWorker,
    sources::Sources,
    workers::{Purpose, model_programs},
};
