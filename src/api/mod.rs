//! The library's entry points.

mod databases;
mod miri;

pub use self::{
    databases::{DatabaseReport, Databases},
    miri::Miri,
};
