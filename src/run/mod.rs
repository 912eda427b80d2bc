//! The engine: carries plans out under the lock, and reports through events.

mod attempts;
mod checkout;
pub mod evidence;
mod execute;
mod executor;
mod keeping;
mod ledger;
mod long_writes;
pub mod look;
mod prechecks;
mod preview;
mod reporter;
mod runner;
mod scripts;
mod session;
mod sources;
mod survey;
mod tenant;
pub mod trial;
mod undoing;

pub use self::{
    execute::execute,
    executor::{Job, Observer},
    runner::Runner,
    scripts::Purpose,
    session::Session,
    sources::{Files, Sources},
    survey::{Needs, Survey},
    tenant::{Fleet, Lane, Lead, Tenant},
    undoing::Undoing,
};
