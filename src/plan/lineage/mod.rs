//! Each patch, judged together with those after it, as far as their footprints and declarations tell.

mod follower;
mod loss;
mod patches;
mod reuse;
mod stranded;
mod verdict;

pub use self::{
    follower::Follower,
    loss::{likely_pairs, wider_than_test},
    patches::{Fate, Lineage},
    stranded::Stranded,
    verdict::{Obstacle, Rule, Verdict, declare_supersedes, narrow_up},
};
