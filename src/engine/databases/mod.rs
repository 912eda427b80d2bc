//! Runs one command on each of `databases`, as if it had been called for that one alone.

mod audience;
mod newest_runs;
mod rollout;

pub use self::{
    audience::{Audience, ConfirmAll, DatabasePlan, DatabasesOptions},
    rollout::run_on_each,
};
