//! Whether `miri undo` can take a step back.

use crate::{
    scratch::{ScratchSnapshot, compare::CollectionChange},
    script::Script,
};

/// Whether the images of a run would cover all of the step's changes. `states` are the snapshots before and
/// after the step.
pub fn covers(script: &Script, changes: &[CollectionChange], states: [&ScratchSnapshot; 2]) -> bool {
    let is_unkept = |change: &CollectionChange| {
        let mut known = states.iter().filter_map(|snapshot| snapshot.get(&change.at));
        known.any(|state| {
            state.collection.is_time_series()
                || (state.collection.options.contains_key("capped") && change.deleted > 0)
        })
    };
    script.may_keep_images && !changes.iter().any(is_unkept)
}
