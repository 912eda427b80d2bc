//! The project's patches with their footprints, as they stand at one moment of a run.

mod reverts;

use std::{collections::HashMap, sync::Arc};

use mongodb::bson::{Document, doc};

use super::{
    loss::{
        Loss, ahead_of_time, describe, lacking_inputs, loss, may_affect, named, new_shape, overwritten,
        pairs, scope,
    },
    reuse::{describe_reuse, reuse, reused_by, stranded},
    verdict::{Obstacle, Verdict},
};
use crate::{
    footprint::{Effect, Footprint, LazyFootprints, Touch, may_share},
    plan::{
        entry::{Entry, Trouble},
        squash,
        step::{ScriptStep, Task},
    },
    project::{Kind, ScriptId},
    script::{Difference, Script},
    stored::{Past, Record},
};

/// Each costs two calls of `test()` when a patch is applied.
const MAX_RECOUNTS: usize = 20;

#[derive(Clone, Default)]
pub struct Lineage {
    /// In the order of a sync.
    members: Vec<Member>,
    positions: HashMap<ScriptId, usize>,
    database: Arc<str>,
    last_rank: usize,
}

#[derive(Clone)]
struct Member {
    id: ScriptId,
    /// The file, or else the stored code.
    script: Option<Script>,
    /// The code whose `supersedes`, `retired` and `dependsOn` count.
    declaring: Option<Script>,
    /// Of `script`.
    code: LazyFootprints,
    is_skipped: bool,
    applied: Option<Application>,
}

/// An `up` that is in effect, at least in part.
#[derive(Clone, Default)]
struct Application {
    /// In the order of first application.
    rank: usize,
    label: String,
    /// What its code says, and what the worker saw.
    ran: LazyFootprints,
    past: Past,
}

impl Lineage {
    /// With `is_behind`, the checkout is older than the database, whose declarations then count.
    pub fn new(entries: &[Entry], database: &str, is_behind: bool) -> Self {
        let mut entries = squash::for_lineage(entries);
        entries.retain(|entry| entry.id.kind().is_versioned());
        let mut ranked: Vec<&Record> = entries.iter().filter_map(|entry| entry.record()).collect();
        ranked.sort_by_cached_key(|record| record.first_sequence());
        let ranks: HashMap<&ScriptId, usize> =
            ranked.iter().enumerate().map(|(rank, record)| (&record.id, rank)).collect();
        let mut lineage = Self { database: database.into(), last_rank: ranked.len(), ..Self::default() };
        for entry in entries {
            let stored = entry.applied.as_ref().and_then(|applied| match applied.difference {
                // A record of the npm tool lacks the helpers that its file has.
                Some(Difference::None | Difference::Beside) if applied.record.is_legacy() => {
                    entry.local.as_ref()
                }
                _ => applied.script.as_ref().or(entry.local.as_ref()),
            });
            let attempted = entry
                .unfinished
                .as_ref()
                .filter(|last| last.trouble != Trouble::OwesUp)
                .and_then(|last| last.script.as_ref());
            let script = entry.local.as_ref().or(stored).or(attempted);
            let applied = (entry.applied.is_some() || attempted.is_some()).then(|| {
                let rank = entry.record().map_or(ranked.len(), |record| ranks[&record.id]);
                lineage.application(rank, stored.or(attempted), entry.record())
            });
            lineage.positions.insert(entry.id.clone(), lineage.members.len());
            lineage.members.push(Member {
                id: entry.id.clone(),
                script: script.cloned(),
                declaring: stored.filter(|_| is_behind).or(script).cloned(),
                code: lineage.footprints(script, Footprint::default()),
                is_skipped: entry.is_skipped,
                applied,
            });
        }
        lineage
    }

    fn application(&self, rank: usize, script: Option<&Script>, record: Option<&Record>) -> Application {
        let past = record.and_then(|record| record.past.clone()).unwrap_or_default();
        let label = record.map(Record::label).unwrap_or_default();
        Application { rank, label, ran: self.footprints(script, past.seen.clone()), past }
    }

    fn footprints(&self, script: Option<&Script>, seen: Footprint) -> LazyFootprints {
        script.map(|script| script.footprints.clone()).unwrap_or_default().within(&self.database, seen)
    }

    /// Takes a step as done. `record` is what it stored, once that is known.
    pub fn follow(&mut self, step: &ScriptStep, record: Option<&Record>) {
        let Some(&position) = self.positions.get(&step.id) else { return };
        self.last_rank += 1;
        let rank = self.members[position].applied.as_ref().map_or(self.last_rank, |applied| applied.rank);
        self.members[position].applied = match &step.task {
            // It keeps its place, since its `up` follows at once.
            Task::Revert { then_up: true, .. } | Task::Move { .. } | Task::Refresh(_) => return,
            Task::Apply(..) if record.is_none() && step.repair().is_some() => return,
            Task::Revert { .. } | Task::Forget => None,
            Task::Apply(script, _) | Task::Record(script) => {
                Some(self.application(rank, Some(script), record))
            }
        };
    }

    fn member(&self, id: &ScriptId) -> Option<(usize, &Member)> {
        self.positions.get(id).map(|position| (*position, &self.members[*position]))
    }

    fn applied(&self) -> impl DoubleEndedIterator<Item = (usize, &Member, &Application)> {
        self.members
            .iter()
            .enumerate()
            .filter_map(|(position, member)| Some((position, member, member.applied.as_ref()?)))
    }

    /// The applied patches that run after this one in a sync, or were first applied after it.
    fn later(&self, id: &ScriptId) -> impl Iterator<Item = (&Member, &Application)> {
        let own = self
            .member(id)
            .map(|(position, member)| (position, member.applied.as_ref().map(|applied| applied.rank)));
        let is_later = move |position, rank| {
            own.is_some_and(|(own, own_rank)| position > own || own_rank.is_some_and(|own| rank > own))
        };
        self.applied()
            .filter(move |(position, _, applied)| is_later(*position, applied.rank))
            .map(|(_, member, applied)| (member, applied))
    }

    /// The later patches that leave it to miri what they supersede.
    fn undeclared(&self, id: &ScriptId) -> impl Iterator<Item = (&Member, &Application)> {
        self.later(id).filter(|(member, _)| member.supersedes().is_none())
    }

    /// What the patches themselves say. It needs no look at the data.
    pub fn declared(&self, id: &ScriptId) -> Option<Verdict> {
        let verdict = |by, why| Verdict::new(by, true, why);
        let names_it = |member: &Member| {
            member.supersedes().is_some_and(|names| names.iter().any(|name| id.is_named(name)))
        };
        match self.applied().find(|(_, member, _)| names_it(member)) {
            Some((_, later, _)) => Some(verdict(Some(&later.id), format!("{} supersedes it", later.id))),
            None => {
                self.member(id)?.1.declaring.as_ref()?.retired.then(|| verdict(None, "it is retired".into()))
            }
        }
    }

    /// What may stand against running the patch's `up()` again, the surest first. `count` is its `test()`.
    pub fn obstacles(&self, id: &ScriptId, count: Option<u64>) -> Vec<Obstacle> {
        let Some((_, own)) = self.member(id) else { return vec![] };
        let mut whole = own.code.up.clone();
        own.applied.iter().for_each(|applied| whole.add(&applied.past.seen));
        let works_on = whole.clone();
        whole.add(&own.code.test);
        let mut all = Vec::from_iter(self.declared(id).map(|verdict| verdict.given(None)));
        for (later, applied) in self.undeclared(id) {
            let came_back = own.came_back(applied);
            let advice = format!(
                "add `export const supersedes = [{}]` to {}, or `supersedes = []` if it does not",
                id.as_literal(),
                later.id
            );
            let mut add = |is_superseded: bool, why: String, proof| {
                let advice = (!is_superseded || !applied.is_readable()).then(|| advice.clone());
                all.push(Verdict::new(Some(&later.id), is_superseded, why).advising(advice).given(proof))
            };
            for (earlier, taker) in pairs(&whole, &applied.ran.up) {
                let up = works_on.get(&earlier.at).unwrap_or(earlier);
                let among = |sign: Document| Some((earlier.at.clone(), doc! { "$and": [scope(up), sign] }));
                if own.ran_before(applied)
                    && let Some(reused) = works_on.get(&earlier.at).and_then(|up| reuse(up, taker))
                {
                    let proof = if let Loss::Fields(_) = reused { among(doc! {}) } else { None };
                    add(true, format!("{} {}", later.id, describe_reuse(taker, &reused)), proof);
                }
                match loss(earlier, taker) {
                    Some(Loss::Collection) => add(true, format!("{} has taken {}", later.id, taker.at), None),
                    // With computed filters, any document would seem to be worked on.
                    Some(Loss::Fields(_))
                        if !own.code.up.is_readable() && came_back == Some(false) && count.is_some() => {}
                    Some(Loss::Fields(taken)) => {
                        let since: Vec<&Footprint> =
                            self.later(&later.id).map(|(_, applied)| &applied.ran.up).collect();
                        add(
                            true,
                            format!("{} has taken {}", later.id, named(&taker.at, &taken)),
                            among(new_shape(earlier, taker, &taken, &since)),
                        )
                    }
                    Some(Loss::Unknown) if came_back.is_none() => {
                        let why = format!("miri cannot read whether {} has taken its fields", later.id);
                        // Had the later patch brought its documents back, there would be as many as it migrated.
                        let is_drift = count
                            .zip(applied.past.migrated)
                            .is_some_and(|(count, migrated)| (count as i64) < migrated);
                        match lacking_inputs(up).filter(|_| earlier.at.is_known()) {
                            _ if !is_drift => add(false, why, None),
                            Some(sign) => add(false, why, among(sign)),
                            None => {}
                        }
                    }
                    _ => {}
                }
            }
            if came_back == Some(true) {
                add(false, format!("its test() came back when {} ran", later.id), None);
            }
        }
        all.extend(overwritten(&own.code.up).filter(|_| own.applied.is_some()).map(|at| {
            let (why, advice) = (
                format!("it would replace {at} by what it takes from another collection"),
                Some("move those documents by hand, and add `export const retired = true` to it".into()),
            );
            Verdict::new(None, false, why).advising(advice).given(Some((at.clone(), doc! {})))
        }));
        all.sort_by_key(|obstacle| !obstacle.verdict.is_superseded);
        all.extend(self.overtakings(id));
        all
    }

    /// A new version of the application, or an init script, may write documents in the shape of a patch that is
    /// still pending. This one would give them empty values, and that one would carry those over the real ones.
    pub fn overtakings(&self, id: &ScriptId) -> impl Iterator<Item = Obstacle> {
        let own = self.member(id).filter(|(_, own)| own.code.up.is_readable());
        own.into_iter().flat_map(move |(position, own)| {
            let is_pending = |member: &Member| member.applied.is_none() && !member.is_skipped;
            let following = (position + 1..self.members.len()).map(|later| (later, &self.members[later]));
            let pending =
                following.filter(move |(_, later)| is_pending(later) && later.supersedes() != Some(&[]));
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
                        Some(Obstacle { in_need, ..Verdict::new(Some(&later.id), false, why).given(proof) })
                    },
                )
            })
        })
    }

    /// The first later patch that has taken what a patch which is not applied yet reads.
    pub fn taken_before(&self, id: &ScriptId) -> Option<String> {
        let own = self.member(id)?.1;
        let inferred = self.undeclared(id).find_map(|(later, applied)| {
            let mut all = pairs(&own.code.test, &applied.ran.up).chain(pairs(&own.code.up, &applied.ran.up));
            all.find_map(|(reader, taker)| {
                let reading = Touch {
                    reads: reader.reads.clone(),
                    ids: reader.ids.clone(),
                    at: reader.at.clone(),
                    ..Touch::default()
                };
                describe(&later.id, &reading, taker, false).filter(|_| !reader.removes_collection())
            })
            .or_else(|| {
                // A patch of another group may well mean to clear the field, so only what has no other copy counts.
                let (up, work) = (&own.code.up, &applied.ran.up);
                Some(format!(
                    "{} {}",
                    later.id,
                    reused_by(up, work).and(stranded(&Footprint::default(), up, work))?
                ))
            })
        });
        self.declared(id).filter(|verdict| verdict.by.is_some()).map(|verdict| verdict.why).or(inferred)
    }

    pub fn last_applied_after(&self, id: &ScriptId) -> Option<&ScriptId> {
        let (own, _) = self.member(id)?;
        self.members[own + 1..].iter().rfind(|member| member.applied.is_some()).map(|member| &member.id)
    }

    /// An applied patch that depends on this one.
    pub fn dependent(&self, id: &ScriptId) -> Option<&ScriptId> {
        let needs_it = |member: &Member| member.depends_on().iter().any(|name| id.is_named(name));
        self.applied().find(|(_, member, _)| needs_it(member)).map(|(_, member, _)| &member.id)
    }

    /// A patch that this one depends on, and that is not applied.
    pub fn missing_dependency(&self, id: &ScriptId) -> Option<&ScriptId> {
        let needed = self.member(id)?.1.depends_on();
        let named =
            needed.iter().filter_map(|name| self.members.iter().find(|member| member.id.is_named(name)));
        named.into_iter().find(|member| member.applied.is_none()).map(|member| &member.id)
    }

    /// The applied patches whose `test()` this one's `up()` may bring back in ways that footprints cannot
    /// judge, each with its record's label.
    pub fn to_recount(&self, id: &ScriptId) -> Vec<(String, Script)> {
        let Some((own, later)) = self.member(id).filter(|(_, later)| later.supersedes().is_none()) else {
            return vec![];
        };
        let is_suspect = |earlier: &Member| {
            let overwrites = |(reader, writer): (&Touch, &Touch)| {
                let is_seed = || earlier.code.up.get(&reader.at).is_some_and(|up| up.does(Effect::Inserts));
                reader.may_meet(writer)
                    && (may_share(&writer.writes, &reader.reads)
                        || (writer.does(Effect::Deletes) && is_seed()))
            };
            let is_open = |(reader, writer)| matches!(loss(reader, writer), Some(Loss::Unknown));
            pairs(&earlier.code.test, &later.code.up).any(|pair| overwrites(pair) || is_open(pair))
                || pairs(&earlier.code.up, &later.code.up).any(is_open)
        };
        let earlier = self.applied().rev().filter(|(position, member, applied)| {
            let is_earlier =
                *position < own || later.applied.as_ref().is_none_or(|later| applied.rank < later.rank);
            is_earlier && member.id.kind() == Kind::Patch && is_suspect(member)
        });
        let tested = earlier.filter(|(_, member, _)| self.declared(&member.id).is_none());
        tested
            .filter_map(|(_, member, applied)| Some((applied.label.clone(), member.script.clone()?)))
            .take(MAX_RECOUNTS)
            .collect()
    }

    /// Whether running `writer` may give `reader` work.
    pub fn may_set_off(&self, writer: &ScriptId, reader: &ScriptId) -> bool {
        self.member(writer).zip(self.member(reader)).is_some_and(|((_, writer), (_, reader))| {
            pairs(&reader.code.test, &writer.code.up).any(|(reader, writer)| may_affect(writer, reader))
        })
    }

    /// The target's collections that applied patches have dropped or renamed away.
    pub fn removed_collections(&self) -> impl Iterator<Item = &str> {
        let touches = self.applied().flat_map(|(_, _, applied)| &applied.ran.up.0);
        touches
            .filter(|touch| touch.removes_collection() && touch.at.database.is_empty())
            .map(|touch| touch.at.collection.as_str())
    }
}

impl Application {
    fn is_readable(&self) -> bool {
        self.past.seen.0.is_empty() && self.ran.up.is_readable()
    }
}

impl Member {
    fn supersedes(&self) -> Option<&[String]> {
        self.declaring.as_ref()?.supersedes.as_deref()
    }

    fn depends_on(&self) -> &[String] {
        self.declaring.as_ref().map_or(&[], |script| &script.depends_on)
    }

    fn ran_before(&self, other: &Application) -> bool {
        self.applied.as_ref().is_some_and(|applied| applied.rank < other.rank)
    }

    /// Whether its `test()` rose while `later` ran, if that was counted.
    fn came_back(&self, later: &Application) -> Option<bool> {
        later.past.brought_back.get(&self.applied.as_ref()?.label).copied()
    }
}
