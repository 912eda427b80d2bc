//! Each patch, judged together with those applied after it.

mod loss;
mod patches;
mod verdict;

pub use self::{
    patches::Lineage,
    verdict::{Obstacle, Verdict},
};
