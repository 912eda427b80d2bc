//! Runs background patches: `runner` works through the queue, `supervisor` watches one `up()`, and `estimate` says
//! beforehand whether its images would fit.

pub mod estimate;
mod runner;
mod supervisor;

pub use self::{
    runner::work_through_queue,
    supervisor::{Shift, Supervisor},
};
