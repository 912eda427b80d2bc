//! Each patch, judged together with those applied after it.

mod loss;
mod patches;
mod reuse;
mod verdict;

pub use self::{
    loss::likely_pairs,
    patches::Lineage,
    verdict::{Obstacle, Verdict},
};
