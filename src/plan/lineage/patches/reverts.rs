//! What stands against reverting a patch, or forgetting it.

use super::Lineage;
use crate::{
    footprint::{Footprint, Touch, may_share, shared},
    plan::lineage::{
        Follower,
        loss::{describe, named, pairs},
        reuse::{reuse, reused_by, stranded},
    },
    project::{Kind, ScriptId},
    script::Script,
};

impl Lineage {
    /// What later patches have taken that this one's `down()` and a new `up()` would need.
    pub fn takings(&self, id: &ScriptId) -> Vec<String> {
        let Some((own, applied)) = self.member(id).and_then(|(_, own)| Some((own, own.applied.as_ref()?)))
        else {
            return vec![];
        };
        // Apart, or a field that `up` sets and `down` unsets would pass for a temporary one.
        let halves = [&applied.ran.up, &applied.ran.down];
        let mut all = Vec::from_iter(
            self.declared(id).filter(|verdict| verdict.by.is_some()).map(|verdict| verdict.why),
        );
        for (later, theirs) in self.undeclared(id) {
            // Where names are computed, a trial decides about a patch. A driver-style script gets none.
            let (may_have, work) = (id.kind() != Kind::Patch, &theirs.ran.up);
            let mut all_pairs = halves.iter().flat_map(|half| pairs(half, work));
            let taken = all_pairs.find_map(|(earlier, taker)| describe(&later.id, earlier, taker, may_have));
            all.extend(taken.or_else(|| {
                let harm = stranded(&applied.ran.up, &applied.ran.down, work)
                    .or_else(|| reused_by(&own.code.up, work));
                Some(format!("{} {}", later.id, harm.filter(|_| own.ran_before(theirs))?))
            }));
        }
        all
    }

    /// A pending patch that puts to new use what this one's `up()` clears away. A new version of the application may
    /// be writing there already.
    pub fn pending_reuse(&self, id: &ScriptId) -> Option<String> {
        let own = &self.member(id)?.1.code.up;
        let mut pending =
            self.followers(id).into_iter().filter(|later| later.is_pending && !later.is_declared);
        pending.find_map(|later| {
            let (_, reuser) = pairs(own, &later.up).find(|(own, later)| reuse(own, later).is_some())?;
            Some(format!("{} is about to put what it clears away in {} to new use", later.id, reuser.at))
        })
    }

    /// The pending patches that may work on this one's fields.
    pub fn pending_on_its_fields(&self, id: &ScriptId) -> Vec<Script> {
        let own = self.footprint(id);
        let may_work_on = |(own, later): (&Touch, &Touch)| {
            let is_shared = may_share(&own.writes, &later.changes())
                || own.rebuilds_documents()
                || later.rebuilds_documents();
            own.may_meet(later) && own.is_write() && later.is_write() && is_shared
        };
        let pending = self.followers(id).into_iter().filter(|later| later.is_pending && !later.is_declared);
        pending
            .filter(|later| pairs(&own, &later.up).any(may_work_on))
            .filter_map(|later| later.script)
            .collect()
    }

    /// The later patches that may have changed this one's fields or its inputs, so that a revert must be tried first.
    pub fn disturbers(&self, id: &ScriptId) -> Vec<Follower> {
        let Some(own) = self.member(id).and_then(|(_, own)| own.applied.as_ref()) else { return vec![] };
        let mut both = own.ran.up.clone();
        both.add(&own.ran.down);
        let later = self.undeclared(id).map(|(member, _)| self.follower(member));
        later.filter(|later| later.may_disturb(&both).is_some()).collect()
    }

    /// The later patches that write fields which this one does, each with those fields.
    pub fn overwriters(&self, id: &ScriptId) -> Vec<(&ScriptId, String)> {
        let Some(own) = self.member(id).and_then(|(_, own)| own.applied.as_ref()) else { return vec![] };
        let each = self.later(id).filter_map(|(later, applied)| {
            pairs(&own.ran.up, &applied.ran.up).filter(|(earlier, other)| earlier.may_meet(other)).find_map(
                |(earlier, other)| {
                    let fields = shared(&other.writes, &earlier.changes());
                    (!fields.is_empty()).then(|| (&later.id, named(&other.at, &fields)))
                },
            )
        });
        each.collect()
    }

    /// Whether the file has no collection in common with an applied `up()` that changed data.
    pub fn is_stranger(&self, id: &ScriptId) -> Option<(String, String)> {
        let own = self.member(id)?.1;
        let (applied, new) = (own.applied.as_ref()?, || own.code.up.0.iter().chain(&own.code.test.0));
        let has_changed =
            applied.past.changed_data != Some(false) && applied.ran.up.writes().next().is_some();
        let shares = applied.ran.up.0.iter().any(|old| new().any(|new| new.at.may_be(&old.at)));
        let names = |footprint: &Footprint| {
            footprint.writes().map(|touch| touch.at.to_string()).collect::<Vec<_>>().join(", ")
        };
        (has_changed && !shares && own.code.up.writes().next().is_some())
            .then(|| (names(&applied.ran.up), names(&own.code.up)))
    }

    /// The applied patches that only this one's record may keep from being repaired.
    pub fn shielded_by(&self, id: &ScriptId) -> Vec<&ScriptId> {
        let Some((own, later)) =
            self.member(id).and_then(|(own, later)| Some((own, later.applied.as_ref()?)))
        else {
            return vec![];
        };
        let earlier = self.applied().filter(|(position, member, applied)| {
            let is_retired = member.declaring.as_ref().is_some_and(|script| script.retired);
            (*position < own || applied.rank < later.rank) && member.id.kind() == Kind::Patch && !is_retired
        });
        let harmed = earlier.filter(|(_, member, _)| {
            pairs(&member.code.up, &later.ran.up).any(|(up, taker)| describe(id, up, taker, false).is_some())
                || reused_by(&member.code.up, &later.ran.up).is_some()
        });
        harmed.map(|(_, member, _)| &member.id).collect()
    }
}
