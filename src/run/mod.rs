//! Carries plans out, and reports through events. Nothing here prints or prompts.

mod attempts;
pub mod definitions;
pub mod doctor;
pub mod inspect;
mod ledger;
pub mod lock;
pub mod pull;
mod runner;
mod scripts;
mod session;
mod sources;
pub mod status;
mod steps;
mod survey;
pub mod sync;

pub use self::{
    runner::{Runner, execute},
    scripts::Purpose,
    session::Session,
    sources::Sources,
    steps::Observer,
    survey::{Needs, Survey},
};
