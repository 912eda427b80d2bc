//! `miri models`: loads the application's models, and compares them with the files and the data.

mod draft;
mod load;
mod pull;
mod status;
mod survey;

pub use self::{
    draft::{DraftOptions, DraftReport, draft},
    pull::{ModelsPullOptions, pull},
    status::{ModelDifference, ModelsStatusOptions},
};
