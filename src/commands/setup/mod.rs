//! New files for a project: `miri setup` and `miri create`. Nothing is ever overwritten.

mod create;
mod naming;
mod new_file;
mod project;
mod rename;

pub use self::{
    create::{Request, patches, rename, script},
    new_file::NewFile,
    project::{models_to_offer, project},
};
