//! A patch that comes after another, and what it may do to that one's documents.

use super::overlap::{named, pairs};
use crate::{
    model::{
        ScriptId,
        footprint::{ANY, CollectionUse, Effect, Fields, Footprint, Namespace, may_share, shared},
    },
    script::Script,
};

/// A patch that comes after the one being judged, with what is known of its writes.
#[derive(Clone)]
pub struct LaterPatch {
    pub id: ScriptId,
    /// The patch's code, or `None` if its file is gone and its record holds no code.
    pub script: Option<Script>,
    /// The footprint of `up()`, both as it ran and as its code is now.
    pub up: Footprint,
    /// The footprint of the commands that the worker saw `up()` send, on the target or in a trial.
    pub seen: Footprint,
    pub is_pending: bool,
    /// Whether a `sync` may still run the script. This is false for an applied script that is driver-style,
    /// retired, superseded or removed.
    pub may_run: bool,
    /// The patch exports `supersedes`, which replaces what miri would infer about it.
    pub is_declared: bool,
}

impl LaterPatch {
    fn touches<'a>(&'a self, at: &'a Namespace) -> impl Iterator<Item = &'a CollectionUse> {
        self.up.0.iter().chain(&self.seen.0).filter(|touch| touch.at.may_be(at))
    }

    pub fn works_on(&self, at: &Namespace) -> bool {
        self.touches(at).next().is_some() && self.up.writes().chain(self.seen.writes()).next().is_some()
    }

    /// Whether this patch may have written the value in `field`. Computed names are assumed to be those that
    /// the patch was seen to write.
    pub fn may_fill(&self, at: &Namespace, field: &str) -> bool {
        let (field, was_seen) = (Fields::from([field.into()]), self.was_seen_to_name_fields());
        self.touches(at).any(|touch| {
            let writes = if was_seen {
                !shared(&touch.writes, &field).is_empty()
            } else {
                may_share(&touch.writes, &field)
            };
            writes
                || may_share(&touch.seeds, &field)
                || touch.does(Effect::Arrives)
                || touch.does(Effect::Overwrites)
        })
    }

    fn was_seen_to_name_fields(&self) -> bool {
        let writes = || self.seen.0.iter().flat_map(|touch| &touch.writes);
        writes().next().is_some() && writes().all(|field| field != ANY)
    }

    pub fn may_take(&self, at: &Namespace, field: &str) -> bool {
        self.touches(at).any(|touch| may_share(&touch.takes, &[field.into()].into()))
    }

    /// Whether this patch removes fields that its code does not name.
    pub fn takes_unnamed_fields(&self, at: &Namespace) -> bool {
        self.touches(at).any(|touch| touch.takes.contains(ANY))
    }

    /// Describes how this patch may have changed what `earlier` reads or writes.
    pub fn may_disturb(&self, earlier: &Footprint) -> Option<String> {
        let all = pairs(earlier, &self.up).chain(pairs(earlier, &self.seen));
        all.filter(|(own, other)| own.may_meet(other)).find_map(|(own, other)| {
            let mut used = &(&own.reads | &own.seeds) | &own.changes();
            used.remove("_id");
            let fields = &shared(&other.changes(), &used) | &shared(&other.seeds, &own.changes());
            let removes = |touch: &CollectionUse| {
                [Effect::Deletes, Effect::Drops, Effect::Overwrites]
                    .into_iter()
                    .any(|effect| touch.does(effect))
            };
            match () {
                _ if !fields.is_empty() => Some(format!("changes {}", named(&other.at, &fields))),
                _ if may_share(&other.changes(), &used) || may_share(&other.seeds, &own.changes()) => {
                    Some(format!("may change its fields in {}", own.at))
                }
                _ if removes(other) => Some(format!("may delete its documents from {}", own.at)),
                _ => (removes(own) && other.fills()).then(|| format!("writes to {}", own.at)),
            }
        })
    }
}
