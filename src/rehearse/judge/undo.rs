//! Whether `miri undo` can take a step back.

use crate::{
    config::Settings,
    rehearse::scratch::{Snapshot, compare::Change},
    script::Script,
};

/// That takes before-images of all that the step changed, and no run keeps any.
pub fn covers(_settings: &Settings, _script: &Script, _changes: &[Change], _before: &Snapshot) -> bool {
    false
}
