//! What stands against running a patch's `up()` again, before any trial.

use mongodb::bson::{Document, doc};

use super::{Fate, Lineage, Member};
use crate::{
    footprint::{ANY, Effect, Footprint, Touch, may_share, shared},
    plan::lineage::{
        Follower, Obstacle, Rule, Stranded, Verdict, declare_supersedes,
        loss::{
            Loss, ahead_of_time, loss, named, new_shape, overwritten, pairs, presence, scope, wider_than_test,
        },
        narrow_up,
        reuse::{describe_reuse, reuse},
    },
    project::{Kind, ScriptId},
    script::Script,
};

impl Lineage {
    /// What an earlier trial found, as long as both patches have the code that it ran.
    pub fn remembered(&self, id: &ScriptId) -> Option<Verdict> {
        let own = self.member(id)?.1;
        let stored = own.superseded.as_ref().filter(|stored| own.code_hash == stored.code)?;
        let is_it = |later: &Member| later.id.to_string() == stored.by && later.code_hash == stored.by_code;
        let (later, _) = self.undeclared(id).find(|(later, _)| is_it(later))?;
        let why = format!("its test() counts its documents again once {} has run", later.id);
        Some(Verdict::superseded(Rule::Known, Some(&later.id), why))
    }

    /// The surest first.
    pub fn obstacles(&self, id: &ScriptId) -> Vec<Obstacle> {
        let Some((_, own)) = self.member(id) else { return vec![] };
        let (works_on, whole) = (own.up_as_seen(), own.test_and_up());
        let mut all = Vec::from_iter(self.declared(id).map(|verdict| verdict.given(None)));
        for (later, applied) in self.undeclared(id) {
            let advice = (!applied.is_readable()).then(|| declare_supersedes(id, &later.id));
            let mut add = |why: String, proof| {
                let verdict =
                    Verdict::superseded(Rule::Known, Some(&later.id), format!("{} {why}", later.id));
                all.push(verdict.advising(advice.clone()).given(proof))
            };
            for (earlier, taker) in pairs(&whole, &applied.ran.up) {
                let up = works_on.get(&earlier.at).unwrap_or(earlier);
                let among = |sign: Document| Some((earlier.at.clone(), doc! { "$and": [scope(up), sign] }));
                if own.ran_before(applied)
                    && let Some(reused) = works_on.get(&earlier.at).and_then(|up| reuse(up, taker))
                {
                    add(
                        describe_reuse(taker, &reused),
                        among(doc! {}).filter(|_| matches!(reused, Loss::Fields(_))),
                    );
                }
                match loss(earlier, taker) {
                    Some(Loss::Collection) => add(format!("has taken {}", taker.at), None),
                    // With computed filters any document would seem to be worked on, so only a trial can tell.
                    Some(Loss::Fields(taken)) if own.code.up.is_readable() => {
                        let since: Vec<&Footprint> =
                            self.later(&later.id).map(|(_, applied)| &applied.ran.up).collect();
                        add(
                            format!("has taken {}", named(&taker.at, &taken)),
                            among(new_shape(earlier, taker, &taken, &since)),
                        )
                    }
                    _ => {}
                }
            }
        }
        all.extend(self.remembered(id).map(|verdict| verdict.given(None)));
        all.extend(overwritten(&own.code.up).filter(|_| own.applied.is_some()).map(|at| {
            let why = format!("it would replace {at} by what it takes from another collection");
            let advice = "move those documents by hand, and add `export const retired = true` to it";
            Verdict::held(Rule::Known, why).advising(advice.to_owned()).given(Some((at.clone(), doc! {})))
        }));
        all.extend(self.overtakings(id));
        if own.applied.is_some() {
            all.extend(self.strandings(id, |_, earlier| earlier.fate != Fate::Settled));
        }
        all
    }

    /// A new version of the application, or an init script, may write documents in the shape of a patch that is
    /// still pending. This one would give them empty values, and that one would carry those over the real ones.
    pub fn overtakings(&self, id: &ScriptId) -> impl Iterator<Item = Obstacle> {
        let own = self.member(id).filter(|(_, own)| own.code.up.is_readable());
        own.into_iter().flat_map(move |(position, own)| {
            let following = (position + 1..self.members.len()).map(|later| (later, &self.members[later]));
            let pending =
                following.filter(move |(_, later)| later.is_pending() && later.supersedes() != Some(&[]));
            pending.flat_map(move |(position, later)| {
                let takers = pairs(&own.code.up, &later.code.up).filter(|(_, taker)| !taker.takes.is_empty());
                takers.filter(|(up, taker)| !up.moves.is_empty() && up.at == taker.at).filter_map(
                    move |(up, taker)| {
                        let since: Vec<&Footprint> =
                            self.members[position + 1..].iter().map(|member| &member.code.up).collect();
                        let sign = ahead_of_time(up, taker, &since)?;
                        let why =
                            format!("it would work on documents that already have the shape of {}", later.id);
                        let proof = Some((up.at.clone(), doc! { "$and": [scope(up), &sign] }));
                        let in_need = Some(doc! { "$and": [scope(up)], "$nor": [sign] });
                        Some(Obstacle { in_need, ..Verdict::held(Rule::Known, why).given(proof) })
                    },
                )
            })
        })
    }

    /// The patches after this one, applied ones first, in the order in which documents went through them.
    pub fn followers(&self, id: &ScriptId) -> Vec<Follower> {
        let Some((position, _)) = self.member(id) else { return vec![] };
        let mut applied: Vec<_> = self.later(id).collect();
        applied.sort_by_key(|(_, applied)| applied.rank);
        let pending = self.members[position + 1..].iter().filter(|member| member.is_pending());
        applied
            .into_iter()
            .map(|(member, _)| member)
            .chain(pending)
            .map(|member| self.follower(member))
            .collect()
    }

    pub(super) fn follower(&self, member: &Member) -> Follower {
        let mut up = member.code.up.clone();
        let applied = member.applied.as_ref();
        if let Some(applied) = applied.filter(|applied| applied.ran.up != up) {
            up.add(&applied.ran.up);
        }
        // A driver-style script in which no write shows has left them to a package.
        if member.id.kind() == Kind::Driver && up.writes().next().is_none() {
            up = Footprint::anything();
        }
        let is_repairable =
            || member.id.kind() == Kind::Patch && member.has_file && !self.is_never_repaired(member);
        Follower {
            id: member.id.clone(),
            script: member.script.clone(),
            up,
            seen: applied.map(|applied| applied.past.seen.clone()).unwrap_or_default(),
            is_pending: applied.is_none(),
            may_run: applied.is_none() || is_repairable(),
            is_declared: member.supersedes().is_some(),
        }
    }

    fn is_never_repaired(&self, member: &Member) -> bool {
        self.declared(&member.id).is_some() || self.remembered(&member.id).is_some()
    }

    /// What `test()` and `up()` of a patch read and write.
    pub fn footprint(&self, id: &ScriptId) -> Footprint {
        self.member(id).map(|(_, own)| own.test_and_up()).unwrap_or_default()
    }

    /// For a repair that a trial could not take through `followers`, because of `cause`. It may run only if they
    /// leave its fields alone.
    pub fn untried(&self, id: &ScriptId, followers: &[Follower], cause: &str) -> Option<Verdict> {
        let own = self.footprint(id);
        followers.iter().filter(|later| !later.is_declared).find_map(|later| {
            let why =
                format!("miri cannot try it, since {cause}, and {} {}", later.id, later.may_disturb(&own)?);
            Some(Verdict::held(Rule::Untried, why).advising(declare_supersedes(id, &later.id)))
        })
    }

    /// For a repair that cannot be tried at all: the documents that it would change, and its `test()` does not count.
    pub fn overreach(&self, id: &ScriptId) -> Option<Obstacle> {
        let code = &self.member(id)?.1.code;
        let is_rebuilt = |(test, up): &(&Touch, &Touch)| {
            test.at == up.at && up.at.is_known() && up.rebuilds_documents() && !up.does(Effect::Deletes)
        };
        if let Some((test, up)) = pairs(&code.test, &code.up).find(is_rebuilt) {
            let why =
                format!("it would replace all of {}, with documents that its test() does not count", up.at);
            let uncounted = if test.filters.is_empty() {
                doc! {}
            } else {
                doc! { "$nor": &test.filters }
            };
            let verdict = Verdict::held(Rule::Overwrites, why).advising(narrow_up(id));
            return Some(verdict.given(Some((up.at.clone(), uncounted))));
        }
        let (test, up) = wider_than_test(code)?;
        let why = format!(
            "it would replace {} in documents that its test() does not count",
            named(&up.at, &up.writes)
        );
        let exposed = doc! { "$and": [scope(up)], "$nor": [scope(test)], "$or": presence(&up.writes, true) };
        Some(
            Verdict::held(Rule::Overwrites, why)
                .advising(narrow_up(id))
                .given(Some((up.at.clone(), exposed))),
        )
    }

    /// The documents that would be stranded if this patch were skipped, for each of its collections.
    pub fn stranded(&self, id: &ScriptId) -> Vec<Stranded> {
        let Some((_, own)) = self.member(id) else { return vec![] };
        let up = own.up_as_seen();
        let each = up.0.iter().filter(|up| !up.moves.is_empty()).filter_map(|up| {
            let later = self.later(id).flat_map(|(_, applied)| &applied.ran.up.0);
            let later: Vec<&Touch> = later.filter(|touch| touch.at.may_be(&up.at)).collect();
            let stranded = Stranded::by(id, own.code.test.get(&up.at), up, &later)?;
            Some(Stranded { is_declared: self.declared(id).is_some(), ..stranded })
        });
        each.collect()
    }

    /// The applied patches before this one from whose documents it may take something that they read.
    fn needing_what_it_takes(&self, id: &ScriptId) -> Vec<&Member> {
        let Some((position, own)) = self.member(id) else { return vec![] };
        let up = own.up_as_seen();
        let taken: Vec<_> = up.0.iter().map(|touch| (touch, touch.taken_or_overwritten())).collect();
        let is_in_need = |earlier: &&Member| {
            taken.iter().filter(|(_, fields)| !fields.is_empty()).any(|(taker, fields)| {
                let mut readers = earlier.code.up.0.iter().filter(|reader| reader.may_meet(taker));
                readers.any(|reader| may_share(&reader.reads, fields) || reader.writes.contains(ANY))
            })
        };
        let earlier = self.members[..position]
            .iter()
            .filter(|member| member.applied.is_some() && member.id.kind() == Kind::Patch);
        earlier.filter(is_in_need).collect()
    }

    /// Whether a step that applies this patch must first look for stranded documents. With `repairs`, the run
    /// finds out only on its way which patches it skips.
    pub fn may_strand(&self, id: &ScriptId, repairs: bool) -> bool {
        let may_take = |touch: &Touch| !touch.takes.is_empty() || touch.rebuilds_documents();
        let takes = self.member(id).is_some_and(|(_, own)| own.code.up.0.iter().any(may_take));
        takes
            && if repairs {
                !self.needing_what_it_takes(id).is_empty()
            } else {
                !self.first_run_strandings(id).is_empty()
            }
    }

    /// What stands against the first run of a new or an edited `up()`. No later patch can go on without that run.
    pub fn first_run_strandings(&self, id: &ScriptId) -> Vec<Obstacle> {
        let mut all = self.strandings(id, |stranded, earlier| match earlier.fate {
            Fate::Unknown => stranded.has_moved || stranded.is_declared,
            fate => fate == Fate::Skipped,
        });
        all.iter_mut().for_each(|obstacle| obstacle.verdict.stops_the_run = true);
        all
    }

    fn strandings(&self, id: &ScriptId, counts: impl Fn(&Stranded, &Member) -> bool) -> Vec<Obstacle> {
        let (up, mut all) = (self.member(id).map(|(_, own)| own.up_as_seen()).unwrap_or_default(), vec![]);
        for earlier in self.needing_what_it_takes(id) {
            for stranded in
                self.stranded(&earlier.id).into_iter().filter(|stranded| counts(stranded, earlier))
            {
                let Some(taker) = up.get(&stranded.at) else { continue };
                let taken = shared(&stranded.inputs, &taker.taken_or_overwritten());
                if !taken.is_empty() {
                    let why = format!(
                        "it would take {} from documents that {} has yet to work on",
                        named(&taker.at, &taken),
                        earlier.id
                    );
                    let harmed =
                        doc! { "$and": [&stranded.filter, scope(taker), { "$or": presence(&taken, true) }] };
                    all.push(
                        Verdict::held(Rule::Strands, why)
                            .advising(stranded.advice())
                            .given(Some((stranded.at, harmed))),
                    );
                }
            }
        }
        all
    }

    /// The patches before this one that do not run, and may need what it takes away.
    pub fn skipped_before(&self, id: &ScriptId) -> Vec<(Script, Fate)> {
        let fate = |earlier: &Member| match earlier.fate {
            Fate::Unknown if earlier.is_changed => Fate::Skipped,
            fate => fate,
        };
        let is_skipped =
            |earlier: &&Member| fate(earlier) == Fate::Skipped || self.is_never_repaired(earlier);
        let skipped = self.needing_what_it_takes(id).into_iter().filter(is_skipped);
        skipped.filter_map(|earlier| Some((earlier.script.clone()?, fate(earlier)))).collect()
    }
}
