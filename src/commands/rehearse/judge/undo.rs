//! Whether `miri undo` can take a step back.

use crate::{
    scratch::{ScratchSnapshot, compare::CollectionChange},
    script::Script,
};

/// In a run that keeps images. `states` are the collections before the step and after it.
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
