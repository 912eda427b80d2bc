//! Runs one command on each database of the `databases` setting, as if it had been called for that database
//! alone.

mod audience;
mod newest_runs;
mod rollout;

pub use self::{
    audience::{Audience, ConfirmAll, DatabasePlan, DatabasesOptions},
    rollout::run_on_each,
};
